//! Plain byte storage.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;

use crate::Error;

/// Bytes for a [`Provider`] to hold.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Item<'a> {
    /// Any text of up to 34 KiB. A backend with tighter rules hashes it with blake3.
    pub key: &'a str,
    /// The bytes.
    pub value: Bytes,
    /// How long they are of use: positive, and as long as `Duration::MAX`.
    pub ttl: Duration,
    /// Their weight, at least 1, for providers that are bounded by weight.
    pub cost: u64,
}

impl<'a> Item<'a> {
    /// An item that costs its length.
    pub fn new(key: &'a str, value: Bytes, ttl: Duration) -> Self {
        Self { key, cost: value.len().max(1) as u64, value, ttl }
    }

    /// The same item at another cost.
    #[must_use]
    pub fn with_cost(self, cost: u64) -> Self {
        Self { cost: cost.max(1), ..self }
    }
}

/// Holds bytes under keys for a while. [`Split`](crate::Split) makes it safe to cache in.
///
/// A provider needs no atomicity and may drop anything at any time. One that does I/O puts a
/// deadline on every call, and survives a call being dropped at any point.
pub trait Provider: Send + Sync + 'static {
    /// The bytes last set under `key`, if they are still held.
    fn get(&self, key: &str) -> impl Future<Output = Result<Option<Bytes>, Error>> + Send;

    /// Replaces what the key holds.
    ///
    /// Returns `false` for an item it declines, an oversized one for instance. The key then holds
    /// nothing.
    fn set(&self, item: Item<'_>) -> impl Future<Output = Result<bool, Error>> + Send;

    /// Removes `key`. A missing key is not an error.
    fn delete(&self, key: &str) -> impl Future<Output = Result<(), Error>> + Send;

    /// [`get`](Self::get) for each key, in order. Override it to save round trips.
    fn get_many(
        &self,
        keys: &[&str],
    ) -> impl Future<Output = Result<Vec<Option<Bytes>>, Error>> + Send {
        async move {
            let mut values = Vec::with_capacity(keys.len());
            for key in keys {
                values.push(self.get(key).await?);
            }
            Ok(values)
        }
    }

    /// [`set`](Self::set) for each item, in order. Override it to save round trips.
    fn set_many(
        &self,
        items: &[Item<'_>],
    ) -> impl Future<Output = Result<Vec<bool>, Error>> + Send {
        async move {
            let mut accepted = Vec::with_capacity(items.len());
            for item in items {
                accepted.push(self.set(item.clone()).await?);
            }
            Ok(accepted)
        }
    }

    /// [`delete`](Self::delete) for each key. Override it to save round trips.
    fn delete_many(&self, keys: &[&str]) -> impl Future<Output = Result<(), Error>> + Send {
        async move {
            for key in keys {
                self.delete(key).await?;
            }
            Ok(())
        }
    }

    /// Removes each key that still holds these bytes, which a read has found unusable.
    ///
    /// The default removes the keys whatever they hold, which can cost a miss. Override it if the
    /// backend can compare and delete in one atomic step.
    fn delete_unchanged(
        &self,
        seen: &[(&str, Bytes)],
    ) -> impl Future<Output = Result<(), Error>> + Send {
        async move { self.delete_many(&seen.iter().map(|&(key, _)| key).collect::<Vec<_>>()).await }
    }

    /// Whether other processes can see the bytes. In-process providers return `false`.
    fn is_shared(&self) -> bool {
        true
    }

    /// A risk in its set-up, which [`Split`](crate::Split) reports as the store's
    /// [`warning`](crate::Store::warning).
    fn warning(&self) -> Option<&'static str> {
        None
    }
}

impl<P: Provider> Provider for Arc<P> {
    fn get(&self, key: &str) -> impl Future<Output = Result<Option<Bytes>, Error>> + Send {
        (**self).get(key)
    }

    fn set(&self, item: Item<'_>) -> impl Future<Output = Result<bool, Error>> + Send {
        (**self).set(item)
    }

    fn delete(&self, key: &str) -> impl Future<Output = Result<(), Error>> + Send {
        (**self).delete(key)
    }

    fn get_many(
        &self,
        keys: &[&str],
    ) -> impl Future<Output = Result<Vec<Option<Bytes>>, Error>> + Send {
        (**self).get_many(keys)
    }

    fn set_many(
        &self,
        items: &[Item<'_>],
    ) -> impl Future<Output = Result<Vec<bool>, Error>> + Send {
        (**self).set_many(items)
    }

    fn delete_many(&self, keys: &[&str]) -> impl Future<Output = Result<(), Error>> + Send {
        (**self).delete_many(keys)
    }

    fn delete_unchanged(
        &self,
        seen: &[(&str, Bytes)],
    ) -> impl Future<Output = Result<(), Error>> + Send {
        (**self).delete_unchanged(seen)
    }

    fn is_shared(&self) -> bool {
        (**self).is_shared()
    }

    fn warning(&self) -> Option<&'static str> {
        (**self).warning()
    }
}
