//! The provider on moka.

use std::{
    fmt,
    sync::{Arc, RwLock},
    time::{Duration, Instant},
};

use cascache_core::{Bytes, Clock, Error, Item, Provider, SystemClock, Timestamp};
use moka::{Expiry, sync::Cache};

/// moka's timer only frees memory. It runs this late, so that the provider's clock decides TTLs.
const RECLAIM_DELAY: Duration = Duration::from_millis(100);

/// An in-process [`Provider`] on [moka](https://docs.rs/moka). Clones share their entries.
///
/// An entry is unreadable from the moment its TTL ends. moka frees it during later calls, without
/// waiting for the cache to fill.
///
/// ```
/// use cascache_core::{LocalVersionStore, Split};
/// use cascache_moka::MokaProvider;
///
/// let store = Split::new(MokaProvider::weighted(64 << 20), LocalVersionStore::default());
/// ```
#[derive(Clone)]
pub struct MokaProvider {
    entries: Cache<Box<str>, Entry>,
    /// Shared by inserts, and held alone to compare and delete. moka's own `and_compute_with` does
    /// not hold off a plain insert. It guards no data, so a poisoned guard serves as well.
    inserts: Arc<RwLock<()>>,
    bound: Bound,
    /// A clock of the user's, which moka's timer cannot follow.
    clock: Option<Arc<dyn Clock>>,
    system: SystemClock,
}

#[derive(Clone, Copy, Debug)]
enum Bound {
    Entries(u64),
    Cost(u64),
}

impl Bound {
    /// What an item of this cost weighs, unless it can never fit.
    fn weigh(self, cost: u64) -> Option<u32> {
        match self {
            Self::Entries(entries) => (entries > 0).then_some(1),
            Self::Cost(total) => u32::try_from(cost.max(1)).ok().filter(|_| cost <= total),
        }
    }
}

#[derive(Clone)]
struct Entry {
    value: Bytes,
    until: Timestamp,
    weight: u32,
    reclaim_after: Option<Duration>,
}

struct Reclaim;

impl<K> Expiry<K, Entry> for Reclaim {
    fn expire_after_create(&self, _: &K, entry: &Entry, _: Instant) -> Option<Duration> {
        entry.reclaim_after
    }

    // The default would keep the deadline of the entry that is being replaced.
    fn expire_after_update(
        &self,
        _: &K,
        entry: &Entry,
        _: Instant,
        _: Option<Duration>,
    ) -> Option<Duration> {
        entry.reclaim_after
    }
}

impl MokaProvider {
    /// A provider for up to `entries` entries, whatever they cost.
    pub fn new(entries: usize) -> Self {
        Self::bounded(Bound::Entries(entries as u64))
    }

    /// A provider for entries that cost up to `total_cost` together. An entry's cost is its length
    /// in bytes unless the cache sets another.
    ///
    /// It declines an entry that costs more than `total_cost` or `u32::MAX`.
    pub fn weighted(total_cost: u64) -> Self {
        Self::bounded(Bound::Cost(total_cost))
    }

    /// Ends TTLs by `clock` rather than by the system's. Expired entries then stay in memory until
    /// they are read or evicted.
    #[must_use]
    pub fn with_clock(self, clock: impl Clock) -> Self {
        Self { clock: Some(Arc::new(clock)), ..self }
    }

    fn bounded(bound: Bound) -> Self {
        let (Bound::Entries(capacity) | Bound::Cost(capacity)) = bound;
        let builder = Cache::builder().max_capacity(capacity).expire_after(Reclaim);
        let entries = match bound {
            Bound::Entries(_) => builder.build(),
            Bound::Cost(_) => builder.weigher(|_, entry: &Entry| entry.weight).build(),
        };
        Self { entries, inserts: Arc::default(), bound, clock: None, system: SystemClock::new() }
    }

    fn now(&self) -> Timestamp {
        self.clock.as_ref().map_or_else(|| self.system.now(), Clock::now).monotonic()
    }
}

impl fmt::Debug for MokaProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MokaProvider").field("bound", &self.bound).finish_non_exhaustive()
    }
}

impl Provider for MokaProvider {
    async fn get(&self, key: &str) -> Result<Option<Bytes>, Error> {
        let Some(entry) = self.entries.get(key) else { return Ok(None) };
        if self.now() < entry.until {
            return Ok(Some(entry.value));
        }
        if entry.reclaim_after.is_none() {
            self.entries.invalidate(key);
        }
        Ok(None)
    }

    async fn set(&self, item: Item<'_>) -> Result<bool, Error> {
        let Some(weight) = self.bound.weigh(item.cost) else {
            self.entries.invalidate(item.key);
            return Ok(false);
        };
        let until = self.now().after(item.ttl);
        let timed = self.clock.is_none() && until != Timestamp::MAX;
        let reclaim_after = timed.then(|| item.ttl.saturating_add(RECLAIM_DELAY));
        let entry = Entry { value: item.value, until, weight, reclaim_after };
        let _shared = self.inserts.read();
        self.entries.insert(item.key.into(), entry);
        Ok(true)
    }

    async fn delete(&self, key: &str) -> Result<(), Error> {
        self.entries.invalidate(key);
        Ok(())
    }

    async fn delete_unchanged(&self, seen: &[(&str, Bytes)]) -> Result<(), Error> {
        for (key, bytes) in seen {
            let _alone = self.inserts.write();
            if self.entries.get(*key).is_some_and(|entry| entry.value == bytes) {
                self.entries.invalidate(*key);
            }
        }
        Ok(())
    }

    fn is_shared(&self) -> bool {
        false
    }
}
