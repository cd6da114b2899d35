//! Fences of the shared store that other entries have inherited. Under a lease they are known to be
//! live until the log says otherwise, just as the near cache's copies are.

use std::sync::OnceLock;

use cascache_core::{Fence, KeyKind, Life, Record, Stamp, Timestamp};
use cascache_quickcache::{Capacity, MemoryStore};

use crate::target::Target;

/// Room for several entries with the most inputs, however small the near cache is.
const MIN_CAPACITY: usize = 64 * 1024;

pub(super) struct Confirmed {
    /// For keys and for tags, made on first use. Each record's value is the shared store's fence.
    stores: OnceLock<[MemoryStore<Fence>; 2]>,
    capacity: usize,
}

impl Confirmed {
    pub(super) fn new(entries: usize) -> Self {
        Self { stores: OnceLock::new(), capacity: entries.saturating_mul(4).max(MIN_CAPACITY) }
    }

    pub(super) fn has(&self, kind: KeyKind, name: &str, fence: Fence) -> bool {
        self.store(kind).show(name, |record| record.value().copied()) == Some(fence)
    }

    /// Taken before the shared store is asked. An invalidation that lands afterwards cancels it.
    pub(super) fn reserve(&self, kind: KeyKind, name: &str) -> Option<Stamp> {
        self.store(kind).reserve(name).ok().map(Stamp::new)
    }

    /// Notes the fence that the shared store has had since `reservation` was taken, if any.
    pub(super) fn keep(&self, kind: KeyKind, name: &str, reservation: Stamp, live: Option<Fence>) {
        let record = Record::new(live, reservation, Life::ENDED);
        self.store(kind).write(name, record, 1, Timestamp::MAX);
    }

    pub(super) fn erase(&self, target: &Target<'_>) {
        let Some([keys, tags]) = self.stores.get() else { return };
        match target {
            Target::Keys(names) => names.iter().for_each(|name| keys.invalidate(name)),
            Target::Tags(names) => names.iter().for_each(|name| tags.invalidate(name)),
            Target::All => [keys, tags].into_iter().for_each(MemoryStore::clear),
        }
    }

    fn store(&self, kind: KeyKind) -> &MemoryStore<Fence> {
        let new = |()| MemoryStore::new(Capacity::Entries(self.capacity));
        &self.stores.get_or_init(|| [(); 2].map(new))[usize::from(kind == KeyKind::Tag)]
    }
}
