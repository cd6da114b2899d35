//! One-key calls to a store, made as a cache would make them.

use std::{slice, sync::Arc, time::Duration};

use cascache_core::{
    Bytes, CodecId, Fence, FenceState, Life, Namespace, Slot, Stamp, StorageKey, Store, Timestamp,
    Write, WriteOutcome,
    wire::{self, EntryHeader, Format, Frame},
};

use crate::suite::inputs::{HOUR, unique};

/// A store, and a namespace that no other test uses.
pub(crate) struct Probe<S> {
    pub(crate) store: Arc<S>,
    pub(super) namespace: Namespace,
}

impl<S> Clone for Probe<S> {
    fn clone(&self) -> Self {
        Self { store: Arc::clone(&self.store), namespace: self.namespace.clone() }
    }
}

impl<S: Store> Probe<S> {
    pub(crate) fn new(store: Arc<S>) -> Self {
        Self::named(store, &unique())
    }

    pub(super) fn named(store: Arc<S>, name: &str) -> Self {
        Self { store, namespace: Namespace::new(name).expect("the namespace is valid") }
    }

    pub(crate) fn entry(&self, key: &str) -> StorageKey {
        self.namespace.entry(key).expect("the key is valid")
    }

    pub(super) fn tag(&self, tag: &str) -> StorageKey {
        self.namespace.tag(tag).expect("the tag is valid")
    }

    pub(crate) async fn read(&self, key: &StorageKey) -> Slot {
        only(self.store.read(slice::from_ref(key)).await.expect("read failed"))
    }

    /// The value that a cache would serve.
    pub(crate) async fn value(&self, key: &StorageKey) -> Option<Bytes> {
        served(key, &self.read(key).await)
    }

    pub(super) async fn fence(&self, key: &StorageKey) -> Option<Fence> {
        only(self.store.fences(slice::from_ref(key)).await.expect("fences failed"))
    }

    pub(super) async fn reserve(&self, key: &StorageKey, ttl: Duration) -> Slot {
        only(self.store.reserve(slice::from_ref(key), ttl).await.expect("reserve failed"))
    }

    pub(super) async fn snapshot(&self, key: &StorageKey) -> Fence {
        reserved(&self.reserve(key, HOUR).await)
    }

    pub(super) async fn write(&self, write: Write) -> WriteOutcome {
        only(self.store.write(&[write]).await.expect("write failed"))
    }

    /// Snapshots `key` and stores `value` under it.
    pub(crate) async fn fill(&self, key: &StorageKey, value: impl AsRef<[u8]>) -> Fence {
        let fence = self.snapshot(key).await;
        assert_eq!(self.write(single(key, fence, value, HOUR)).await, WriteOutcome::Stored);
        fence
    }

    pub(super) async fn invalidate(&self, key: &StorageKey) {
        self.store.invalidate(slice::from_ref(key)).await.expect("invalidate failed");
    }

    pub(super) async fn clear(&self) {
        self.store.clear(&self.namespace).await.expect("clear failed");
    }

    /// Checks that both ways of asking find no fence.
    pub(super) async fn assert_unfenced(&self, key: &StorageKey, why: &str) {
        assert!(matches!(self.read(key).await.fence, FenceState::Missing), "{why}");
        assert_eq!(self.fence(key).await, None, "{why}");
    }
}

/// The write of a single frame.
pub(super) fn single(
    key: &StorageKey,
    fence: Fence,
    value: impl AsRef<[u8]>,
    ttl: Duration,
) -> Write {
    let life = Life::new(Timestamp::ZERO, Timestamp::MAX, Timestamp::MAX);
    let stamp = Stamp::new(fence);
    let header = EntryHeader::new(key, &stamp, life, Format::new(CodecId::new("testkit"), 0));
    let frame = wire::single(header, usize::MAX, |out| {
        out.extend_from_slice(value.as_ref());
        Ok(())
    });
    Write::new(key.clone(), Some(fence), frame.expect("the frame is valid"), ttl)
}

/// `write`, made to depend on one more fence.
pub(super) fn requiring(mut write: Write, key: &StorageKey, fence: Fence) -> Write {
    write.requires.push((key.clone(), fence));
    write
}

/// The fence in the answer to a reservation.
pub(super) fn reserved(slot: &Slot) -> Fence {
    slot.live_fence().unwrap_or_else(|| panic!("reserve gave no live fence: {:?}", slot.fence))
}

/// The payload in `slot`, if its frame carries the live fence.
pub(super) fn served(key: &StorageKey, slot: &Slot) -> Option<Bytes> {
    if let FenceState::Unknown(error) = &slot.fence {
        panic!("a fence could not be checked: {error}");
    }
    let bytes = slot.frame.as_ref()?;
    let frame = wire::decode(bytes).expect("the store changed a frame");
    assert!(frame.key() == key.as_str().as_bytes(), "the store returned another key's frame");
    match frame {
        Frame::Entry(entry) if Some(entry.fence) == slot.live_fence() => {
            entry.payload.map(|payload| bytes.slice_ref(payload))
        }
        _ => None,
    }
}

fn only<T>(mut results: Vec<T>) -> T {
    assert_eq!(results.len(), 1, "one key needs one result");
    results.remove(0)
}
