//! `Split`: the store suite, and what happens when one half fails or is slow.

use std::{slice, time::Duration};

use cascache_core::{
    Fence, FenceState, LocalVersionStore, Namespace, Slot, Split, Stamp, StorageKey, Store,
    VersionStore, Write, WriteOutcome,
    wire::{self, EntryHeader},
};
use cascache_testkit::{Faults, Faulty, MemoryProvider, Op, When, store_suite};

use crate::golden;

store_suite!(Split::new(
    MemoryProvider::new().with_max_value_size(1 << 20),
    LocalVersionStore::default()
));

const HOUR: Duration = Duration::from_secs(3600);

/// One key of a split store whose halves can each be faulted.
#[derive(Clone)]
struct Rig {
    store: Split<Faulty<MemoryProvider>, Faulty<LocalVersionStore>>,
    key: StorageKey,
    frames: MemoryProvider,
    fences: LocalVersionStore,
    provider: Faults,
    versions: Faults,
}

impl Rig {
    fn new() -> Self {
        Self::over(MemoryProvider::new(), LocalVersionStore::default())
    }

    fn over(frames: MemoryProvider, fences: LocalVersionStore) -> Self {
        let (provider, versions) = (Faults::new(1), Faults::new(2));
        let store = Split::new(provider.wrap(frames.clone()), versions.wrap(fences.clone()));
        Self { store, key: golden::key("42"), frames, fences, provider, versions }
    }

    fn keys(&self) -> &[StorageKey] {
        slice::from_ref(&self.key)
    }

    async fn snapshot(&self) -> Fence {
        self.store.reserve(self.keys(), HOUR).await.unwrap()[0].live_fence().unwrap()
    }

    async fn write(self, fence: Fence) -> WriteOutcome {
        let stamp = Stamp::new(fence);
        let header = EntryHeader::new(&self.key, &stamp, golden::life(), golden::format());
        let write = Write::new(self.key.clone(), Some(fence), wire::absent(header).unwrap(), HOUR);
        self.store.write(&[write]).await.unwrap()[0]
    }

    async fn fill(&self) {
        assert_eq!(self.clone().write(self.snapshot().await).await, WriteOutcome::Stored);
    }

    async fn read(self) -> Slot {
        self.store.read(self.keys()).await.unwrap().remove(0)
    }

    fn is_hit(&self, slot: &Slot) -> bool {
        let carried = slot.frame.as_ref().and_then(|frame| wire::fence_of(frame, &self.key));
        carried.is_some() && carried == slot.live_fence()
    }

    async fn hits(&self) -> bool {
        self.is_hit(&self.clone().read().await)
    }
}

#[tokio::test]
async fn a_hit_is_one_call_to_each_half() {
    let rig = Rig::new();
    rig.fill().await;
    let calls = || [&rig.provider, &rig.versions].map(|half| half.calls(Op::Any));
    let before = calls();
    assert!(rig.hits().await);
    assert_eq!(calls(), before.map(|count| count + 1));
}

#[tokio::test]
async fn a_frame_that_lands_after_the_invalidation_is_never_a_hit() {
    let rig = Rig::new();
    let mut landing = rig.provider.pause(Op::Set, When::Before);
    let write = tokio::spawn(rig.clone().write(rig.snapshot().await));
    landing.reached().await;
    rig.store.invalidate(rig.keys()).await.unwrap();
    landing.release();
    write.await.unwrap();

    assert!(!rig.frames.is_empty() && !rig.hits().await);
    rig.snapshot().await;
    assert!(!rig.hits().await);
}

#[tokio::test]
async fn the_fence_goes_before_the_frame() {
    let rig = Rig::new();
    rig.fill().await;
    let mut removal = rig.provider.pause(Op::Delete, When::Before);
    let writer = rig.clone();
    let invalidate = tokio::spawn(async move { writer.store.invalidate(writer.keys()).await });
    removal.reached().await;
    assert!(!rig.frames.is_empty() && !rig.hits().await);
    removal.release();
    invalidate.await.unwrap().unwrap();
    assert!(rig.frames.is_empty());
}

#[tokio::test]
async fn a_fill_between_the_two_halves_of_a_read_is_not_taken_for_garbage() {
    let rig = Rig::new();
    let mut fetch = rig.provider.pause(Op::Get, When::Before);
    let read = tokio::spawn(rig.clone().read());
    fetch.reached().await;
    rig.fill().await;
    fetch.release();
    assert!(rig.is_hit(&read.await.unwrap()));
}

#[tokio::test]
async fn an_evicted_fence_does_not_revive_its_frame() {
    for namespace_fence in [false, true] {
        let rig = Rig::new();
        rig.fill().await;
        let own = rig.store.fence_key(&rig.key);
        rig.fences.delete(&[if namespace_fence { "cas:4:user!" } else { &own }]).await.unwrap();
        assert!(!rig.hits().await);
        rig.snapshot().await;
        assert!(!rig.hits().await);
    }
}

#[tokio::test]
async fn replicas_with_their_own_providers_invalidate_each_other() {
    let one = Rig::new();
    let other = Rig::over(MemoryProvider::new(), one.fences.clone());
    one.fill().await;
    other.store.invalidate(other.keys()).await.unwrap();
    assert!(!one.hits().await);
    one.fill().await;
    other.store.clear(&Namespace::new("user").unwrap()).await.unwrap();
    assert!(!one.hits().await);
}

#[tokio::test]
async fn with_the_version_store_down_fences_are_unknown_and_invalidations_fail() {
    let rig = Rig::new();
    rig.fill().await;
    rig.versions.fail(Op::Any, When::Before, 1.0);
    assert!(matches!(rig.clone().read().await.fence, FenceState::Unknown(_)));
    assert!(rig.store.invalidate(rig.keys()).await.is_err());
    rig.versions.heal();
    assert!(rig.hits().await);
}

#[tokio::test]
async fn with_the_provider_down_reads_fail_but_snapshots_and_invalidations_work() {
    let rig = Rig::new();
    rig.fill().await;
    rig.provider.fail(Op::Any, When::Before, 1.0);
    assert!(rig.store.read(rig.keys()).await.is_err());
    rig.snapshot().await;
    rig.store.invalidate(rig.keys()).await.unwrap();
    rig.provider.heal();
    assert!(!rig.hits().await);
}

#[tokio::test]
async fn a_shared_provider_with_local_fences_warns_and_needs_its_deletes() {
    assert_eq!(Rig::new().store.warning(), None);
    let rig = Rig::over(MemoryProvider::new().shared(), LocalVersionStore::default());
    assert!(rig.store.warning().unwrap().contains("shared VersionStore"));
    rig.provider.fail_next(Op::Delete, When::Before);
    assert!(rig.store.invalidate(rig.keys()).await.is_err());
}

#[tokio::test]
async fn invalidating_what_nobody_cached_stores_nothing() {
    let rig = Rig::new();
    rig.store.invalidate(rig.keys()).await.unwrap();
    rig.store.clear(&Namespace::new("user").unwrap()).await.unwrap();
    assert!(!rig.hits().await);
    assert!(rig.frames.is_empty() && rig.fences.is_empty());
}
