//! A store that implements only what it must.

use std::time::Duration;

use cascache_core::{
    Bytes, Error, LocalVersionStore, Namespace, Slot, Split, StorageKey, Store, Write,
    WriteOutcome,
    wire::{self, Frame},
};
use cascache_testkit::{MemoryProvider, store_suite};

use crate::golden;

struct Minimal(Split<MemoryProvider, LocalVersionStore>);

impl Minimal {
    fn over(frames: MemoryProvider) -> Self {
        Self(Split::new(frames, LocalVersionStore::default()))
    }
}

impl Store for Minimal {
    fn read(&self, keys: &[StorageKey]) -> impl Future<Output = Result<Vec<Slot>, Error>> {
        self.0.read(keys)
    }

    async fn reserve(&self, keys: &[StorageKey], ttl: Duration) -> Result<Vec<Slot>, Error> {
        self.0.reserve(keys, ttl).await
    }

    async fn write(&self, writes: &[Write]) -> Result<Vec<WriteOutcome>, Error> {
        self.0.write(writes).await
    }

    async fn discard(&self, frames: &[(StorageKey, Bytes)]) -> Result<(), Error> {
        self.0.discard(frames).await
    }

    async fn invalidate(&self, keys: &[StorageKey]) -> Result<(), Error> {
        self.0.invalidate(keys).await
    }

    async fn clear(&self, namespace: &Namespace) -> Result<(), Error> {
        self.0.clear(namespace).await
    }
}

store_suite!(Minimal::over(MemoryProvider::new()));

#[tokio::test]
async fn extending_fences_costs_one_empty_batch_frame_for_the_namespace() {
    let (frames, hour) = (MemoryProvider::new(), Duration::from_secs(3600));
    let store = Minimal::over(frames.clone());
    store.extend_fences(&[], hour).await.unwrap();
    assert!(frames.is_empty());

    for key in [golden::key("a"), golden::key("b")] {
        let slots = store.reserve(std::slice::from_ref(&key), hour).await.unwrap();
        store.extend_fences(&[(key, slots[0].live_fence().unwrap())], hour).await.unwrap();
    }
    let spare = frames.peek("cas:4:user@-").unwrap();
    assert!(matches!(wire::decode(&spare), Ok(Frame::Batch(it)) if it.members().count() == 0));
    frames.remove("cas:4:user@-");
    assert!(frames.is_empty());
}
