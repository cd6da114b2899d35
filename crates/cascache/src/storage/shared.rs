//! Encoded values in a [`Store`].

use std::{sync::Arc, time::Duration};

use cascache_core::{
    BoxFuture, Bytes, Error, ErrorKind, Fence, FenceState, Life, Slot, Stamp, StorageKey, Store,
    Tag, Write, WriteOutcome, event::Operation,
};

use super::{
    BatchPolicy, Fences, Fill, Frames, Heirs, Look, Remote, Reply, Storage, Value, Written,
    checked::Checked, later,
};
use crate::{
    futures::boxed,
    lease::Announcer,
    many::Many,
    observer::{Observer, only},
    target::{Erase, Target},
};

const NONE: &[&str] = &[];

pub(crate) struct Shared<V, S> {
    pub(super) store: Checked<S>,
    pub(super) frames: Frames<V>,
    pub(super) batches: BatchPolicy,
    pub(super) observer: Arc<Observer>,
    pub(super) announcer: Option<Arc<Announcer>>,
    pub(super) heirs: Arc<Heirs>,
    reservation_ttl: Duration,
}

impl<V: Value, S: Store> Shared<V, S> {
    pub(crate) fn new(
        store: S,
        frames: Frames<V>,
        batches: BatchPolicy,
        reservation_ttl: Duration,
        observer: Arc<Observer>,
    ) -> Result<Self, Error> {
        let announcer = store.leases().map(|leases| Announcer::new(leases, observer.clone()));
        let announcer = announcer.transpose()?;
        let (store, heirs) = (Checked(store), Arc::default());
        Ok(Self { store, frames, batches, observer, announcer, heirs, reservation_ttl })
    }

    pub(super) fn entry_keys(&self, keys: &[impl AsRef<str>]) -> Result<Many<StorageKey>, Error> {
        self.storage_keys(keys, NONE)
    }

    /// The keys of these entries, and then of these tags.
    pub(super) fn storage_keys(
        &self,
        keys: &[impl AsRef<str>],
        tags: &[impl AsRef<str>],
    ) -> Result<Many<StorageKey>, Error> {
        let mut storage_keys = Many::with_capacity(keys.len() + tags.len());
        for key in keys {
            storage_keys.push(self.observer.namespace.entry(key.as_ref())?);
        }
        for tag in tags {
            storage_keys.push(self.observer.namespace.tag(tag.as_ref())?);
        }
        Ok(storage_keys)
    }

    /// A claim is a short-lived tag that is named after the fence to be filled.
    fn claim_keys(&self, fences: &[Fence]) -> Result<Many<StorageKey>, Error> {
        let name =
            |fence: &Fence| format!("loading/{:032x}", u128::from_be_bytes(*fence.as_bytes()));
        self.storage_keys(NONE, &fences.iter().map(name).collect::<Vec<_>>())
    }

    /// Ends the target's fences in the store. Near caches have yet to hear of it.
    pub(super) async fn delete(&self, target: &Target<'_>) -> Result<(), Error> {
        match target {
            Target::Keys(keys) => self.invalidate(&self.entry_keys(keys)?).await,
            Target::Tags(tags) => self.invalidate(&self.storage_keys(NONE, tags)?).await,
            Target::All => Box::pin(self.store.0.clear(&self.observer.namespace)).await,
        }?;
        self.heirs.tell(&self.observer.namespace, target);
        Ok(())
    }

    async fn invalidate(&self, keys: &[StorageKey]) -> Result<(), Error> {
        if let Some(error) = self.store.0.invalidate_and_free(keys).await? {
            let key = only(keys).map(|_| keys[0].name());
            self.observer.store_error(key, Operation::Discard, &error);
        }
        Ok(())
    }

    /// The live fence of each key of `fences`.
    pub(super) async fn live_fences(
        &self,
        fences: &[(StorageKey, Fence)],
    ) -> Result<Vec<Option<Fence>>, Error> {
        self.store.fences(&fences.iter().map(|(key, _)| key.clone()).collect::<Vec<_>>()).await
    }

    /// Waits until no other near cache can serve the target.
    pub(super) async fn announce(&self, target: &Target<'_>) -> Result<(), Error> {
        match &self.announcer {
            Some(announcer) => Box::pin(announcer.announce(target)).await,
            None => Ok(()),
        }
    }

    /// The write that stores `frame` as a single entry.
    pub(super) fn single(
        &self,
        key: StorageKey,
        frame: Bytes,
        stamp: &Stamp,
        life: Life,
    ) -> Result<Write, Error> {
        let mut write = Write::new(key, Some(stamp.fence()), frame, self.time_left(life));
        for tag in stamp.tags() {
            write.requires.push((self.observer.namespace.tag(tag.name())?, tag.fence()));
        }
        Ok(write)
    }

    pub(super) fn time_left(&self, life: Life) -> Duration {
        life.expires_at().since(self.observer.now().wall()).max(Duration::from_millis(1))
    }

    fn prepare(&self, fill: &Fill<'_, V>) -> Result<Write, Error> {
        let key = self.observer.namespace.entry(fill.key)?;
        let frame = self.frames.encode(&key, fill)?;
        let mut write = self.single(key, frame, fill.stamp, fill.life)?;
        write.cost = fill.cost.unwrap_or(write.cost).max(1);
        Ok(write)
    }
}

impl<V: Value, S: Store> Erase for Shared<V, S> {
    fn erase<'a>(&'a self, target: &'a Target<'_>) -> BoxFuture<'a, Result<(), Error>> {
        boxed(|| async {
            self.delete(target).await?;
            self.announce(target).await
        })
    }
}

impl<V: Value, S: Store> Fences for Shared<V, S> {
    fn are_shared(&self) -> bool {
        self.store.0.shares_fences()
    }

    fn heirs(&self) -> &Heirs {
        &self.heirs
    }

    fn check<'a>(&'a self, fences: &'a [(StorageKey, Fence)]) -> Reply<'a, Vec<bool>> {
        later(|| async move {
            let live = self.live_fences(fences).await?;
            Ok(fences.iter().zip(live).map(|((_, fence), live)| live == Some(*fence)).collect())
        })
    }

    fn remote(&self) -> Option<&dyn Remote> {
        Some(self)
    }
}

impl<V: Value, S: Store> Remote for Shared<V, S> {
    fn warning(&self) -> Option<&'static str> {
        self.store.0.warning()
    }

    fn reservation_ttl(&self) -> Duration {
        self.reservation_ttl
    }

    fn extend<'a>(&'a self, fences: &'a [(StorageKey, Fence)], ttl: Duration) -> Reply<'a, ()> {
        later(|| self.store.0.extend_fences(fences, ttl))
    }

    fn claim<'a>(&'a self, fences: &'a [Fence], ttl: Duration) -> Reply<'a, Vec<bool>> {
        later(|| async move {
            let slots = self.store.reserve(&self.claim_keys(fences)?, ttl).await?;
            slots.iter().map(|slot| reserved_fence(slot).map(|_| slot.created)).collect()
        })
    }

    fn release<'a>(&'a self, fences: &'a [Fence]) -> Reply<'a, ()> {
        later(|| async move { self.invalidate(&self.claim_keys(fences)?).await })
    }
}

impl<V: Value, S: Store> Storage<V> for Shared<V, S> {
    fn peeks(&self) -> bool {
        false
    }

    fn look<'a>(&'a self, look: &'a mut Look<'_, V>) -> Reply<'a, ()> {
        if !look.reserves {
            return match self.batches.may_have(look.keys) {
                true => later(|| self.read_set(look)),
                false => later(|| self.read_singles(look)),
            };
        }
        later(|| async move {
            let all = self.storage_keys(look.keys, look.tags)?;
            let slots = self.store.reserve(&all, self.reservation_ttl).await?;
            let fences = slots.iter().map(reserved_fence).collect::<Result<Many<_>, _>>()?;
            let tags = look.tags.iter().zip(&fences[look.keys.len()..]);
            look.reserved = tags.map(|(name, &fence)| Tag::new(name.as_str(), fence)).collect();
            // An unusable frame stays for the fill to replace: removing it could end the fence.
            self.judge(&all, &slots, &mut look.found).await;
            Ok(())
        })
    }

    fn write<'a>(&'a self, fills: &'a [Fill<'a, V>], batch: Option<usize>) -> Reply<'a, Written> {
        later(|| async move {
            let mut writes = Many::with_capacity(fills.len());
            let mut results: Many<Result<WriteOutcome, Error>> = Many::with_capacity(fills.len());
            for fill in fills {
                let prepared = self.prepare(fill).map(|write| writes.push(write));
                results.push(prepared.map(|()| WriteOutcome::Rejected));
            }
            let (frame, outcomes) = match self.batches.takes(fills, batch) {
                true => Box::pin(self.write_set(fills, &writes)).await?,
                false => (WriteOutcome::Disabled, self.store.write(&writes).await?),
            };
            results.iter_mut().flatten().zip(outcomes).for_each(|(slot, outcome)| *slot = outcome);
            Ok(Written { frame, fills: results })
        })
    }

    fn remove<'a>(&'a self, keys: &'a [&'a str]) -> Reply<'a, ()> {
        later(|| async move { self.invalidate(&self.entry_keys(keys)?).await })
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        self.announcer.iter().for_each(|announcer| announcer.close());
        Box::pin(async {})
    }
}

fn reserved_fence(slot: &Slot) -> Result<Fence, Error> {
    match &slot.fence {
        FenceState::Live(fence) => Ok(*fence),
        FenceState::Unknown(error) => Err(error.clone()),
        FenceState::Missing => Err(Error::new(ErrorKind::Store, "the store reserved no fence")),
    }
}
