//! The wrapper that passes each call through [`Faults`].

use std::{sync::Arc, time::Duration};

use cascache_core::{
    BoxFuture, Bytes, Error, Fence, Item, Namespace, Provider, Reserved, Slot, StorageKey, Store,
    VersionStore, Write, WriteOutcome,
    lease::{Leases, Listener, MemberId, Position, Renewal, Roster},
};

use super::{Faults, Op};

/// A backend that misbehaves as its [`Faults`] say. Made by [`Faults::wrap`].
#[derive(Clone, Debug)]
pub struct Faulty<B> {
    inner: B,
    faults: Faults,
}

impl<B> Faulty<B> {
    pub(super) fn new(inner: B, faults: Faults) -> Self {
        Self { inner, faults }
    }

    /// The backend itself, for calls that are neither harmed nor counted.
    pub fn inner(&self) -> &B {
        &self.inner
    }

    /// Runs a call that looks at `keys`, after `evict` has removed the unlucky ones.
    async fn look<K: Clone, T, Evict, Call>(
        &self,
        op: Op,
        keys: &[K],
        evict: impl FnOnce(Vec<K>) -> Evict,
        call: impl FnOnce() -> Call,
    ) -> Result<T, Error>
    where
        Evict: Future<Output = Result<(), Error>>,
        Call: Future<Output = Result<T, Error>>,
    {
        let evict_then_call = async {
            let victims = self.faults.victims(keys);
            if !victims.is_empty() {
                evict(victims).await?;
            }
            call().await
        };
        self.faults.run(op, evict_then_call).await
    }
}

impl<P: Provider> Faulty<P> {
    async fn evict_values(&self, keys: Vec<&str>) -> Result<(), Error> {
        self.inner.delete_many(&keys).await
    }
}

impl<P: Provider> Provider for Faulty<P> {
    async fn get(&self, key: &str) -> Result<Option<Bytes>, Error> {
        self.look(Op::Get, &[key], |keys| self.evict_values(keys), || self.inner.get(key)).await
    }

    async fn set(&self, item: Item<'_>) -> Result<bool, Error> {
        self.faults.run(Op::Set, async { self.inner.set(item).await }).await
    }

    async fn delete(&self, key: &str) -> Result<(), Error> {
        self.faults.run(Op::Delete, async { self.inner.delete(key).await }).await
    }

    async fn get_many(&self, keys: &[&str]) -> Result<Vec<Option<Bytes>>, Error> {
        self.look(Op::Get, keys, |keys| self.evict_values(keys), || self.inner.get_many(keys)).await
    }

    async fn set_many(&self, items: &[Item<'_>]) -> Result<Vec<bool>, Error> {
        self.faults.run(Op::Set, async { self.inner.set_many(items).await }).await
    }

    async fn delete_many(&self, keys: &[&str]) -> Result<(), Error> {
        self.faults.run(Op::Delete, async { self.inner.delete_many(keys).await }).await
    }

    async fn delete_unchanged(&self, seen: &[(&str, Bytes)]) -> Result<(), Error> {
        self.faults.run(Op::Delete, async { self.inner.delete_unchanged(seen).await }).await
    }

    fn is_shared(&self) -> bool {
        self.inner.is_shared()
    }
}

impl<S: VersionStore> Faulty<S> {
    async fn evict_fences(&self, keys: Vec<&str>) -> Result<(), Error> {
        self.inner.delete(&keys).await
    }
}

impl<S: VersionStore> VersionStore for Faulty<S> {
    async fn read(&self, keys: &[&str]) -> Result<Vec<Option<Fence>>, Error> {
        self.look(Op::Read, keys, |keys| self.evict_fences(keys), || self.inner.read(keys)).await
    }

    async fn reserve(&self, keys: &[&str], ttl: Duration) -> Result<Vec<Reserved>, Error> {
        let reserve = || self.inner.reserve(keys, ttl);
        self.look(Op::Reserve, keys, |keys| self.evict_fences(keys), reserve).await
    }

    async fn extend(&self, keys: &[&str], ttl: Duration) -> Result<(), Error> {
        self.faults.run(Op::Extend, async { self.inner.extend(keys, ttl).await }).await
    }

    async fn delete(&self, keys: &[&str]) -> Result<(), Error> {
        self.faults.run(Op::Delete, async { self.inner.delete(keys).await }).await
    }

    fn is_shared(&self) -> bool {
        self.inner.is_shared()
    }
}

impl<S: Store> Faulty<S> {
    async fn evict_entries(&self, keys: Vec<StorageKey>) -> Result<(), Error> {
        self.inner.invalidate(&keys).await
    }
}

impl<S: Store> Store for Faulty<S> {
    async fn read(&self, keys: &[StorageKey]) -> Result<Vec<Slot>, Error> {
        self.look(Op::Read, keys, |keys| self.evict_entries(keys), || self.inner.read(keys)).await
    }

    async fn fences(&self, keys: &[StorageKey]) -> Result<Vec<Option<Fence>>, Error> {
        let fences = || self.inner.fences(keys);
        self.look(Op::Fences, keys, |keys| self.evict_entries(keys), fences).await
    }

    async fn reserve(&self, keys: &[StorageKey], ttl: Duration) -> Result<Vec<Slot>, Error> {
        let reserve = || self.inner.reserve(keys, ttl);
        self.look(Op::Reserve, keys, |keys| self.evict_entries(keys), reserve).await
    }

    async fn write(&self, writes: &[Write]) -> Result<Vec<WriteOutcome>, Error> {
        self.faults.run(Op::Write, async { self.inner.write(writes).await }).await
    }

    async fn discard(&self, frames: &[(StorageKey, Bytes)]) -> Result<(), Error> {
        self.faults.run(Op::Discard, async { self.inner.discard(frames).await }).await
    }

    async fn invalidate(&self, keys: &[StorageKey]) -> Result<(), Error> {
        self.faults.run(Op::Invalidate, async { self.inner.invalidate(keys).await }).await
    }

    async fn clear(&self, namespace: &Namespace) -> Result<(), Error> {
        self.faults.run(Op::Clear, async { self.inner.clear(namespace).await }).await
    }

    async fn invalidate_and_free(&self, keys: &[StorageKey]) -> Result<Option<Error>, Error> {
        self.faults.run(Op::Invalidate, async { self.inner.invalidate_and_free(keys).await }).await
    }

    async fn extend_fences(
        &self,
        fences: &[(StorageKey, Fence)],
        ttl: Duration,
    ) -> Result<(), Error> {
        self.faults.run(Op::Extend, async { self.inner.extend_fences(fences, ttl).await }).await
    }

    fn shares_fences(&self) -> bool {
        self.inner.shares_fences()
    }

    fn leases(&self) -> Option<Arc<dyn Leases>> {
        self.inner.leases()
    }

    fn warning(&self) -> Option<&'static str> {
        self.inner.warning()
    }
}

impl<L: Leases> Leases for Faulty<L> {
    fn length(&self) -> Duration {
        self.inner.length()
    }

    fn renew<'a>(
        &'a self,
        namespace: &'a Namespace,
        member: MemberId,
        applied: Option<Position>,
    ) -> BoxFuture<'a, Result<Renewal, Error>> {
        let renew = async move { self.inner.renew(namespace, member, applied).await };
        Box::pin(self.faults.run(Op::Renew, renew))
    }

    fn append<'a>(
        &'a self,
        namespace: &'a Namespace,
        entry: Bytes,
    ) -> BoxFuture<'a, Result<Roster, Error>> {
        Box::pin(self.faults.run(Op::Append, async { self.inner.append(namespace, entry).await }))
    }

    fn roster<'a>(&'a self, namespace: &'a Namespace) -> BoxFuture<'a, Result<Roster, Error>> {
        Box::pin(self.faults.run(Op::Roster, async { self.inner.roster(namespace).await }))
    }

    fn resign<'a>(
        &'a self,
        namespace: &'a Namespace,
        member: MemberId,
    ) -> BoxFuture<'a, Result<(), Error>> {
        let resign = async move { self.inner.resign(namespace, member).await };
        Box::pin(self.faults.run(Op::Resign, resign))
    }

    fn watch<'a>(&'a self, namespace: &'a Namespace, listener: Listener) -> BoxFuture<'a, ()> {
        self.inner.watch(namespace, listener)
    }

    fn watch_as<'a>(
        &'a self,
        namespace: &'a Namespace,
        writer: MemberId,
        listener: Listener,
    ) -> BoxFuture<'a, ()> {
        self.inner.watch_as(namespace, writer, listener)
    }

    fn acknowledge<'a>(
        &'a self,
        namespace: &'a Namespace,
        member: MemberId,
        applied: Position,
        writer: MemberId,
    ) -> BoxFuture<'a, Result<bool, Error>> {
        let tell = async move { self.inner.acknowledge(namespace, member, applied, writer).await };
        Box::pin(self.faults.run(Op::Acknowledge, tell))
    }

    fn renew_silently<'a>(
        &'a self,
        namespace: &'a Namespace,
        member: MemberId,
        applied: Option<Position>,
    ) -> BoxFuture<'a, Result<Renewal, Error>> {
        let renew = async move { self.inner.renew_silently(namespace, member, applied).await };
        Box::pin(self.faults.run(Op::Renew, renew))
    }
}
