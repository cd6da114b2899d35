//! Gives leases to a store that has none.

use std::{fmt, sync::Arc, time::Duration};

use cascache_core::{
    Bytes, Error, Fence, Namespace, Slot, StorageKey, Store, Write, WriteOutcome, lease::Leases,
};

/// Any [`Store`] with any [`Leases`].
#[derive(Clone)]
pub struct Leased<S> {
    store: S,
    leases: Arc<dyn Leases>,
}

impl<S: Store> Leased<S> {
    /// `store`, granting `leases` in place of its own.
    pub fn new(store: S, leases: impl Leases) -> Self {
        Self { store, leases: Arc::new(leases) }
    }
}

impl<S: fmt::Debug> fmt::Debug for Leased<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Leased").field("store", &self.store).finish_non_exhaustive()
    }
}

impl<S: Store> Store for Leased<S> {
    async fn read(&self, keys: &[StorageKey]) -> Result<Vec<Slot>, Error> {
        self.store.read(keys).await
    }

    async fn fences(&self, keys: &[StorageKey]) -> Result<Vec<Option<Fence>>, Error> {
        self.store.fences(keys).await
    }

    async fn reserve(&self, keys: &[StorageKey], ttl: Duration) -> Result<Vec<Slot>, Error> {
        self.store.reserve(keys, ttl).await
    }

    async fn write(&self, writes: &[Write]) -> Result<Vec<WriteOutcome>, Error> {
        self.store.write(writes).await
    }

    async fn discard(&self, frames: &[(StorageKey, Bytes)]) -> Result<(), Error> {
        self.store.discard(frames).await
    }

    async fn invalidate(&self, keys: &[StorageKey]) -> Result<(), Error> {
        self.store.invalidate(keys).await
    }

    async fn clear(&self, namespace: &Namespace) -> Result<(), Error> {
        self.store.clear(namespace).await
    }

    async fn invalidate_and_free(&self, keys: &[StorageKey]) -> Result<Option<Error>, Error> {
        self.store.invalidate_and_free(keys).await
    }

    async fn extend_fences(
        &self,
        fences: &[(StorageKey, Fence)],
        ttl: Duration,
    ) -> Result<(), Error> {
        self.store.extend_fences(fences, ttl).await
    }

    fn shares_fences(&self) -> bool {
        self.store.shares_fences()
    }

    fn leases(&self) -> Option<Arc<dyn Leases>> {
        Some(Arc::clone(&self.leases))
    }

    fn warning(&self) -> Option<&'static str> {
        self.store.warning()
    }
}
