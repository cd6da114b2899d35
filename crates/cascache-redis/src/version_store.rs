//! Redis as a home for fences alone.

use std::{fmt, sync::Arc, time::Duration};

use cascache_core::{Error, Fence, Reserved, VersionStore};

use crate::{
    backend::Backend,
    header::MAX_KEY_LEN,
    operation::{Content, Extend, Get, Reservation, Reserve},
};

/// A [`VersionStore`] on Redis, from
/// [`RedisStore::version_store`](crate::RedisStore::version_store).
///
/// With an in-process provider it keeps values local while invalidations reach every replica.
/// A restart or a failover ends all its fences, so neither can bring one back.
#[derive(Clone)]
pub struct RedisVersionStore(pub(crate) Arc<Backend>);

impl VersionStore for RedisVersionStore {
    async fn read(&self, keys: &[&str]) -> Result<Vec<Option<Fence>>, Error> {
        let gets = keys.iter().map(|key| Get { key: self.0.key(key), fenced: true }).collect();
        let fence = |content| match content {
            Content::Bytes(_, fence) => fence,
            Content::Nothing | Content::WrongType => None,
        };
        Ok(self.0.lanes()?.get.all(gets).await?.into_iter().map(fence).collect())
    }

    async fn reserve(&self, keys: &[&str], ttl: Duration) -> Result<Vec<Reserved>, Error> {
        if let Some(len) = keys.iter().map(|key| key.len()).find(|&len| len > MAX_KEY_LEN) {
            let message = format!("the key is {len} bytes long; the limit is {MAX_KEY_LEN}");
            return Err(Error::invalid_input(message));
        }
        let reserves = keys.iter().map(|key| Reserve { key: self.0.key(key), ttl }).collect();
        let reserved = |reservation| match reservation {
            Reservation::Created(fence) => Ok(Reserved::created(fence)),
            Reservation::Found(fence, _) => Ok(Reserved::existing(fence)),
            Reservation::Denied(error) => Err(error),
        };
        self.0.lanes()?.reserve.all(reserves).await?.into_iter().map(reserved).collect()
    }

    async fn extend(&self, keys: &[&str], ttl: Duration) -> Result<(), Error> {
        let extends = keys.iter().map(|key| Extend { key: self.0.key(key), fence: None, ttl });
        self.0.lanes()?.extend.all(extends.collect()).await.map(drop)
    }

    async fn delete(&self, keys: &[&str]) -> Result<(), Error> {
        self.0.delete_all(keys).await
    }

    fn warning(&self) -> Option<&'static str> {
        self.0.plan.warning()
    }
}

impl fmt::Debug for RedisVersionStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisVersionStore").finish_non_exhaustive()
    }
}
