//! Filling a miss in three steps: get, query, insert.

use std::{fmt, slice, sync::Arc, time::Duration};

use cascache_core::{Error, Namespace, WriteOutcome};

use super::{Cache, Entry};
use crate::{
    engine::{Absence, Call, Engine, Intent, Put, Quick},
    key::Key,
    outcome::Version,
};

/// The result of [`Cache::get_or_ticket`].
#[derive(Debug)]
#[must_use = "a ticket stores nothing until its insert is awaited"]
pub enum ValueOrTicket<V> {
    /// The key's fresh value.
    Value(V),
    /// There is none. Read the source, and give the ticket what you read.
    Ticket(Ticket<V>),
}

/// The right to fill one miss. An invalidation that lands after it was issued makes it void.
///
/// It holds nobody up, so it may simply be dropped.
#[must_use = "a ticket stores nothing until its insert is awaited"]
pub struct Ticket<V> {
    engine: Arc<Engine<V>>,
    key: String,
    version: Version,
    ttl: Option<Duration>,
}

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// The fresh value of `key`, or else a ticket that stores the value that you then read.
    ///
    /// Callers that miss together each get a ticket, and a value stored by one inherits nothing
    /// from other cached values. [`get_or_load`](Self::get_or_load) does both.
    ///
    /// ```
    /// use cascache::{Cache, Error, ValueOrTicket};
    ///
    /// async fn name(names: &Cache<String, u64>, id: u64) -> Result<String, Error> {
    ///     let ticket = match names.get_or_ticket(&id).await? {
    ///         ValueOrTicket::Value(name) => return Ok(name),
    ///         ValueOrTicket::Ticket(ticket) => ticket,
    ///     };
    ///     let name = format!("user {id}"); // your query
    ///     ticket.insert(name.clone()).await;
    ///     Ok(name)
    /// }
    /// ```
    ///
    /// # Errors
    /// If the key is invalid. When the store fails, you get a ticket that stores nothing.
    #[doc(alias("insert", "cache_set", "get_value_or_guard", "get_value_or_guard_async"))]
    pub async fn get_or_ticket(&self, key: &K) -> Result<ValueOrTicket<V>, Error> {
        self.entry(key).get_or_ticket().await
    }
}

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Entry<'_, Cache<V, K>, K> {
    /// [`Cache::get_or_ticket`] with these options.
    pub async fn get_or_ticket(self) -> Result<ValueOrTicket<V>, Error> {
        let (engine, key, options) = (&self.cache.engine, self.key.key_text(), &self.options);
        options.check()?;
        if let Quick::Hit(Some(value)) = engine.quick(&key, options, Intent::Load(Absence::Refused))
        {
            return Ok(ValueOrTicket::Value(value));
        }
        Namespace::check_key(&key)?;
        let call = Call::single(options, Absence::Refused);
        Ok(match Box::pin(engine.get_or_snapshot(&key, call)).await {
            Ok(value) => ValueOrTicket::Value(value),
            Err(version) => {
                let (engine, key) = (Arc::clone(engine), key.to_string());
                ValueOrTicket::Ticket(Ticket { engine, key, version, ttl: options.ttl })
            }
        })
    }
}

impl<V: Clone + Send + Sync + 'static> Ticket<V> {
    /// Stores `value`, unless the key has been invalidated since the ticket was issued.
    ///
    /// It cannot fail: a value that the cache could not take is [`WriteOutcome::Rejected`], and the
    /// store's or the codec's error goes to the hooks.
    ///
    /// # Cancel safety
    /// A dropped call may still have written.
    pub async fn insert(self, value: V) -> WriteOutcome {
        let put = Put { key: &self.key, value: &value, version: &self.version, limit: None };
        let written = self.engine.set(slice::from_ref(&put), self.ttl).await;
        let outcome = written.ok().and_then(|(mut written, _)| written.fills.pop()?.ok());
        outcome.unwrap_or(WriteOutcome::Rejected)
    }
}

impl<V> fmt::Debug for Ticket<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ticket").field("version", &self.version).finish_non_exhaustive()
    }
}
