//! The store that keeps fence and value in one Redis key.

use std::{fmt, sync::Arc, time::Duration};

use bytes::Bytes;
use cascache_core::{
    Error, Fence, FenceState, KeyKind, Namespace, Slot, StorageKey, Store, Write, WriteOutcome,
    lease::Leases,
};

use crate::{
    RedisProvider, RedisVersionStore,
    backend::Backend,
    client::Deployment,
    leases::RedisLeases,
    many::Many,
    operation::{Content, Extend, Get, Peek, Reservation, Reserve},
};

/// A [`Store`] on Redis 7 or later, or Valkey: standalone, behind Sentinel, or a cluster.
///
/// A hit is one `GET` and an invalidate is one `DEL`. Calls that wait together share a command.
/// The store reconnects on its own, and while Redis is unreachable its calls fail at once.
///
/// Clones share their connections, which end when the last clone is dropped. One store serves any
/// number of caches. Its calls need a Tokio runtime with I/O and time enabled, and each runtime
/// that calls it gets connections of its own, so it can live in a `static`.
#[derive(Clone)]
pub struct RedisStore {
    pub(crate) backend: Arc<Backend>,
    pub(crate) leases: Option<Arc<RedisLeases>>,
}

impl RedisStore {
    /// Tries every command that the store needs, on each primary, with a key that no cache uses.
    ///
    /// An [`ErrorKind::Config`](cascache_core::ErrorKind::Config) error names what the server
    /// forbids or lacks, and the ACL rules to add. Any other means that a primary is unreachable or
    /// cannot write just now. Each step has the store's deadline, so it suits a readiness probe.
    pub async fn check(&self) -> Result<(), Error> {
        Box::pin(crate::check::check(&self.backend, self.leases.is_some())).await
    }

    /// Plain byte storage over the same connections, for [`Split`](cascache_core::Split).
    pub fn provider(&self) -> RedisProvider {
        RedisProvider(Arc::clone(&self.backend))
    }

    /// Fences alone over the same connections, for [`Split`](cascache_core::Split).
    pub fn version_store(&self) -> RedisVersionStore {
        RedisVersionStore(Arc::clone(&self.backend))
    }
}

impl Store for RedisStore {
    async fn read(&self, keys: &[StorageKey]) -> Result<Vec<Slot>, Error> {
        let get = |key: &StorageKey| Get {
            key: self.backend.key(key),
            fenced: key.kind() != KeyKind::Batch,
        };
        slots(self.backend.lanes()?.get.each(keys.iter().map(get).collect()).await, |content| {
            match content {
                Content::Nothing => Slot::new(FenceState::Missing, None),
                // No bytes are no frame, so the cache reports the key and discards it.
                Content::WrongType => Slot::new(FenceState::Missing, Some(Bytes::new())),
                Content::Bytes(frame, fence) => {
                    Slot::new(fence.map_or(FenceState::Missing, FenceState::Live), Some(frame))
                }
            }
        })
    }

    async fn fences(&self, keys: &[StorageKey]) -> Result<Vec<Option<Fence>>, Error> {
        self.backend
            .lanes()?
            .peek
            .all(keys.iter().map(|key| Peek(self.backend.key(key))).collect())
            .await
            .map(Many::into_vec)
    }

    async fn reserve(&self, keys: &[StorageKey], ttl: Duration) -> Result<Vec<Slot>, Error> {
        let reserves = keys.iter().map(|key| Reserve { key: self.backend.key(key), ttl }).collect();
        slots(self.backend.lanes()?.reserve.each(reserves).await, |reservation| match reservation {
            Reservation::Created(fence) => Slot::created(fence),
            Reservation::Found(fence, frame) => Slot::new(FenceState::Live(fence), Some(frame)),
            Reservation::Denied(error) => Slot::new(FenceState::Unknown(error), None),
        })
    }

    async fn write(&self, writes: &[Write]) -> Result<Vec<WriteOutcome>, Error> {
        crate::write::write(&self.backend, writes).await
    }

    async fn discard(&self, frames: &[(StorageKey, Bytes)]) -> Result<(), Error> {
        self.backend.discard_all(frames).await
    }

    async fn invalidate(&self, keys: &[StorageKey]) -> Result<(), Error> {
        self.backend.delete_all(keys).await
    }

    async fn extend_fences(
        &self,
        fences: &[(StorageKey, Fence)],
        ttl: Duration,
    ) -> Result<(), Error> {
        let extend = |(key, fence): &(StorageKey, Fence)| Extend {
            key: self.backend.key(key),
            fence: Some(*fence),
            ttl,
        };
        self.backend.lanes()?.extend.all(fences.iter().map(extend).collect()).await.map(drop)
    }

    async fn clear(&self, namespace: &Namespace) -> Result<(), Error> {
        crate::clear::clear(&self.backend, namespace).await
    }

    fn leases(&self) -> Option<Arc<dyn Leases>> {
        self.leases.clone().map(|leases| leases as _)
    }

    fn warning(&self) -> Option<&'static str> {
        self.backend.plan.warning()
    }
}

/// One dead node of a cluster costs only its own keys. The call fails when all keys do.
#[inline]
fn slots<T>(results: Many<Result<T, Error>>, slot: impl Fn(T) -> Slot) -> Result<Vec<Slot>, Error> {
    if let Some(Err(error)) = results.first()
        && results.iter().all(Result::is_err)
    {
        return Err(error.clone());
    }
    let unknown = |error| Slot::new(FenceState::Unknown(error), None);
    Ok(results.map(|result| result.map_or_else(unknown, &slot)).into_vec())
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisStore")
            .field("clustered", &matches!(self.backend.plan.deployment, Deployment::Cluster(_)))
            .field("timeout", &self.backend.plan.dialer.timeout())
            .field("leases", &self.leases.as_ref().map(|leases| leases.length()))
            .finish_non_exhaustive()
    }
}
