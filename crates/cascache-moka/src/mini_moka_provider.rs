//! The provider on mini-moka.

use std::{fmt, sync::Arc};

use cascache_core::{Bytes, Clock, Error, Item, Provider, SystemClock, Timestamp};
use mini_moka::sync::Cache;

/// An in-process [`Provider`] on [mini-moka](https://docs.rs/mini-moka). Clones share their
/// entries.
///
/// It is bounded by entry count only and ignores costs: given a weigher, mini-moka 0.10 has a
/// [use-after-free](https://github.com/moka-rs/mini-moka/issues/53) that safe code can reach.
///
/// An entry is unreadable from the moment its TTL ends, and stays in memory until it is read or
/// evicted.
///
/// ```
/// use cascache_core::{LocalVersionStore, Split};
/// use cascache_moka::MiniMokaProvider;
///
/// let store = Split::new(MiniMokaProvider::new(10_000), LocalVersionStore::default());
/// ```
#[derive(Clone)]
pub struct MiniMokaProvider {
    entries: Cache<String, (Bytes, Timestamp)>,
    capacity: usize,
    clock: Arc<dyn Clock>,
}

impl MiniMokaProvider {
    /// A provider for up to `entries` entries.
    pub fn new(entries: usize) -> Self {
        let clock = Arc::new(SystemClock::new());
        Self { entries: Cache::new(entries as u64), capacity: entries, clock }
    }

    /// Ends TTLs by `clock` rather than by the system's.
    #[must_use]
    pub fn with_clock(self, clock: impl Clock) -> Self {
        Self { clock: Arc::new(clock), ..self }
    }
}

impl fmt::Debug for MiniMokaProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MiniMokaProvider").field("capacity", &self.capacity).finish_non_exhaustive()
    }
}

impl Provider for MiniMokaProvider {
    async fn get(&self, key: &str) -> Result<Option<Bytes>, Error> {
        // mini-moka cannot look up a `String` by `&str`.
        let key = key.to_owned();
        let Some((value, until)) = self.entries.get(&key) else { return Ok(None) };
        if self.clock.now().monotonic() < until {
            return Ok(Some(value));
        }
        // There is no conditional removal. Taking a newer entry by accident costs one miss.
        self.entries.invalidate(&key);
        Ok(None)
    }

    async fn set(&self, item: Item<'_>) -> Result<bool, Error> {
        if self.capacity == 0 {
            return Ok(false);
        }
        let until = self.clock.now().monotonic().after(item.ttl);
        self.entries.insert(item.key.to_owned(), (item.value, until));
        Ok(true)
    }

    async fn delete(&self, key: &str) -> Result<(), Error> {
        self.entries.invalidate(&key.to_owned());
        Ok(())
    }

    fn is_shared(&self) -> bool {
        false
    }
}
