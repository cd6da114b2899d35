//! Entries at the level of the store, below any cache.

use std::{slice, time::Duration};

use cascache_core::{Fence, Namespace, StorageKey, Store, Write, WriteOutcome, wire};

pub(crate) const HOUR: Duration = Duration::from_secs(3600);

pub(crate) fn namespace() -> Namespace {
    Namespace::new("user").unwrap()
}

pub(crate) fn key(name: &str) -> StorageKey {
    namespace().entry(name).unwrap()
}

pub(crate) fn keys(prefix: &str, count: usize) -> Vec<StorageKey> {
    (0..count).map(|index| key(&format!("{prefix}{index}"))).collect()
}

pub(crate) async fn reserve(store: &impl Store, key: &StorageKey) -> Fence {
    store.reserve(slice::from_ref(key), HOUR).await.unwrap()[0].live_fence().unwrap()
}

/// The key's live fence, on which `read` and `fences` must agree.
pub(crate) async fn fence(store: &impl Store, key: &StorageKey) -> Option<Fence> {
    let read = store.read(slice::from_ref(key)).await.unwrap()[0].live_fence();
    assert_eq!(store.fences(slice::from_ref(key)).await.unwrap(), [read]);
    read
}

/// A write of `size` bytes after the header. A store looks no further than the header.
pub(crate) fn sized_write(key: &StorageKey, fence: Fence, size: usize) -> Write {
    let frame = [wire::reservation(key, fence).to_vec(), vec![b'x'; size]].concat();
    Write::new(key.clone(), Some(fence), frame.into(), HOUR)
}

pub(crate) async fn write(store: &impl Store, key: &StorageKey, fence: Fence) -> WriteOutcome {
    store.write(&[sized_write(key, fence, 8)]).await.unwrap()[0]
}
