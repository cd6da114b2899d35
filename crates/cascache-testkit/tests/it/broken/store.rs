use std::time::Duration;

use cascache_core::{
    Bytes, Error, LocalVersionStore, Namespace, Slot, Split, StorageKey, Store, Write, WriteOutcome,
};
use cascache_testkit::MemoryProvider;

super::caught! { store:
    WritesBlindly => a_write_that_lost_the_race_is_refused: "VersionMismatch",
    IgnoresTags => a_write_needs_the_fences_of_its_tags: "VersionMismatch",
    IgnoresTags => a_batch_frame_needs_the_fences_of_its_members: "VersionMismatch",
    IgnoresTags => a_write_makes_its_fences_outlast_it: "its tag ended",
    IgnoresTags => extended_fences_last_and_are_never_shortened: "an extended fence ended",
    InvalidatesOnlyFrames => invalidate_and_free_ends_fences_and_values: "a fence outlived",
    InvalidatesOnlyFrames => an_invalidated_fence_never_comes_back: "outlived its invalidation",
    ClearsOnlyFrames => clear_ends_every_fence_of_the_namespace: "a fence outlived clear",
    ClearsOnlyFrames => clear_touches_nothing_outside_the_namespace: "went with another",
    IgnoresDiscards => a_discarded_frame_is_gone: "unusable",
}

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    WritesBlindly,
    IgnoresTags,
    InvalidatesOnlyFrames,
    ClearsOnlyFrames,
    IgnoresDiscards,
}

struct Flawed {
    flaw: Flaw,
    frames: MemoryProvider,
    inner: Split<MemoryProvider, LocalVersionStore>,
}

fn flawed(flaw: Flaw) -> Flawed {
    let frames = MemoryProvider::new();
    Flawed { flaw, inner: Split::new(frames.clone(), LocalVersionStore::default()), frames }
}

impl Store for Flawed {
    async fn read(&self, keys: &[StorageKey]) -> Result<Vec<Slot>, Error> {
        self.inner.read(keys).await
    }

    async fn reserve(&self, keys: &[StorageKey], ttl: Duration) -> Result<Vec<Slot>, Error> {
        self.inner.reserve(keys, ttl).await
    }

    async fn write(&self, writes: &[Write]) -> Result<Vec<WriteOutcome>, Error> {
        let mut writes = writes.to_vec();
        for write in &mut writes {
            match self.flaw {
                Flaw::WritesBlindly => write.fence = None,
                Flaw::IgnoresTags => write.requires.clear(),
                _ => {}
            }
        }
        self.inner.write(&writes).await
    }

    async fn discard(&self, frames: &[(StorageKey, Bytes)]) -> Result<(), Error> {
        self.inner.discard(if self.flaw == Flaw::IgnoresDiscards { &[] } else { frames }).await
    }

    async fn invalidate(&self, keys: &[StorageKey]) -> Result<(), Error> {
        if self.flaw == Flaw::InvalidatesOnlyFrames {
            keys.iter().for_each(|key| self.frames.remove(key.as_str()));
            return Ok(());
        }
        self.inner.invalidate(keys).await
    }

    async fn clear(&self, namespace: &Namespace) -> Result<(), Error> {
        if self.flaw == Flaw::ClearsOnlyFrames {
            self.frames.clear();
            return Ok(());
        }
        self.inner.clear(namespace).await
    }
}
