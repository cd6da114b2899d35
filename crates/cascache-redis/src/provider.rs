//! Redis as plain byte storage.

use std::{fmt, slice, sync::Arc};

use bytes::Bytes;
use cascache_core::{Error, Item, Provider, WriteOutcome};

use crate::{
    backend::Backend,
    operation::{Content, Get, Put},
};

/// A [`Provider`] on Redis, from [`RedisStore::provider`](crate::RedisStore::provider).
///
/// It is for values whose fences live elsewhere. When both are in Redis, the store itself needs
/// fewer keys and fewer commands.
#[derive(Clone)]
pub struct RedisProvider(pub(crate) Arc<Backend>);

impl Provider for RedisProvider {
    async fn get(&self, key: &str) -> Result<Option<Bytes>, Error> {
        Ok(self.get_many(&[key]).await?.pop().flatten())
    }

    async fn set(&self, item: Item<'_>) -> Result<bool, Error> {
        Ok(self.set_many(slice::from_ref(&item)).await? == [true])
    }

    async fn delete(&self, key: &str) -> Result<(), Error> {
        self.0.delete_all(&[key]).await
    }

    async fn get_many(&self, keys: &[&str]) -> Result<Vec<Option<Bytes>>, Error> {
        let gets = keys.iter().map(|key| Get { key: self.0.key(key), fenced: false }).collect();
        let bytes = |content| match content {
            Content::Bytes(bytes, _) => Some(bytes),
            Content::Nothing | Content::WrongType => None,
        };
        Ok(self.0.lanes()?.get.all(gets).await?.into_iter().map(bytes).collect())
    }

    async fn set_many(&self, items: &[Item<'_>]) -> Result<Vec<bool>, Error> {
        let put = |item: &Item<'_>| Put {
            key: self.0.key(item.key),
            value: item.value.clone(),
            ttl: item.ttl,
            fence: None,
            requires: Vec::new(),
        };
        let outcomes = self.0.lanes()?.put.all(items.iter().map(put).collect()).await?;
        Ok(outcomes.into_iter().map(|outcome| outcome == WriteOutcome::Stored).collect())
    }

    async fn delete_many(&self, keys: &[&str]) -> Result<(), Error> {
        self.0.delete_all(keys).await
    }

    async fn delete_unchanged(&self, seen: &[(&str, Bytes)]) -> Result<(), Error> {
        self.0.discard_all(seen).await
    }

    fn warning(&self) -> Option<&'static str> {
        self.0.plan.warning()
    }
}

impl fmt::Debug for RedisProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisProvider").finish_non_exhaustive()
    }
}
