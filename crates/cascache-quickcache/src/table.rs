//! A bounded map from text to weighted values.

use std::{
    num::NonZeroUsize,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use cascache_core::Timestamp;
use foldhash::fast::RandomState;
use parking_lot::RwLock;
use quick_cache::{Lifecycle, OptionsBuilder, Weighter, unsync::Cache};
use smallvec::SmallVec;

use crate::{
    alarm::Alarm,
    expiries::{Due, Expiries},
    key::{ById, Id, Key, KeyRef, OwnedKey},
};

/// The fewest entries that are worth a shard of their own.
const MIN_SHARD_ENTRIES: u64 = 32;

/// More shards would shrink the heaviest entry that fits, which is about one shard's share.
const MAX_WEIGHTED_SHARDS: u64 = 32;

/// The least weight that is worth a shard of its own.
const MIN_SHARD_WEIGHT: u64 = 1 << 20;

/// What bounds a store.
#[derive(Clone, Copy, Debug)]
pub enum Capacity {
    /// This many entries.
    Entries(usize),
    /// This total cost.
    Weight(u64),
}

/// What a store holds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// Its entries, counting expired ones that have not been freed yet.
    pub entries: u64,
    /// Their total weight.
    pub weight: u64,
    /// How many have made room for others so far.
    pub evictions: u64,
}

struct Weighed<T> {
    item: T,
    weight: u64,
    due: Due,
}

struct ByWeight;

impl<T> Weighter<OwnedKey, Weighed<T>> for ByWeight {
    fn weight(&self, _key: &OwnedKey, value: &Weighed<T>) -> u64 {
        value.weight
    }
}

/// The entries that an insert has replaced or evicted, to be dropped outside every lock.
pub(crate) type Displaced<T> = SmallVec<[(Id, T); 1]>;

struct KeepDisplaced;

impl<T> Lifecycle<OwnedKey, Weighed<T>> for KeepDisplaced {
    type RequestState = Displaced<T>;

    fn on_evict(&self, displaced: &mut Displaced<T>, key: OwnedKey, entry: Weighed<T>) {
        displaced.push((key.id, entry.item));
    }
}

struct Shard<T> {
    cache: Cache<OwnedKey, Weighed<T>, ByWeight, ById, KeepDisplaced>,
    inserts: u64,
}

/// It shards quick_cache's unsynchronized cache itself, since the synchronized one can only clone a
/// whole entry out.
pub(crate) struct Table<T> {
    shards: Box<[RwLock<Shard<T>>]>,
    seed: RandomState,
    capacity: Capacity,
    pub(crate) alarm: Alarm,
    expiries: Expiries,
    evictions: AtomicU64,
}

impl<T> Table<T> {
    pub(crate) fn new(capacity: Capacity) -> Self {
        let most = 4 * std::thread::available_parallelism().map_or(1, NonZeroUsize::get) as u64;
        // Sizes past these cannot be reached, and would overflow quick_cache's arithmetic.
        let (total, shards) = match capacity {
            Capacity::Entries(entries) => {
                let entries = entries.min(u32::MAX as usize / 2) as u64;
                (entries, most.next_power_of_two().min(entries / MIN_SHARD_ENTRIES))
            }
            Capacity::Weight(total) => {
                let shards = most.min(MAX_WEIGHTED_SHARDS).min(total / MIN_SHARD_WEIGHT);
                (total.min(u64::MAX / 4), shards)
            }
        };
        let shards = 1 << shards.max(1).ilog2();
        let options = OptionsBuilder::new().weight_capacity(total.div_ceil(shards)).build();
        let options = options.expect("a weight capacity is always set");
        let shard = |_| {
            let cache =
                Cache::with_options(options.clone(), ByWeight, ById::default(), KeepDisplaced);
            RwLock::new(Shard { cache, inserts: 0 })
        };
        Self {
            shards: (0..shards).map(shard).collect(),
            seed: RandomState::default(),
            capacity,
            alarm: Alarm::new(),
            expiries: Expiries::new(),
            evictions: AtomicU64::new(0),
        }
    }

    #[inline(always)]
    pub(crate) fn key<'a>(&self, text: &'a str) -> KeyRef<'a> {
        Key::of(text.as_bytes(), &self.seed)
    }

    /// Shows an item to `see`, under a lock. It counts as a use.
    #[inline(always)]
    pub(crate) fn get<R>(&self, key: KeyRef<'_>, see: impl FnOnce(&T) -> Option<R>) -> Option<R> {
        see(&self.shard(key.id).read().cache.get(&key)?.item)
    }

    /// Like `get`, without counting as a use.
    pub(crate) fn peek<R>(&self, key: KeyRef<'_>, see: impl FnOnce(&T) -> R) -> Option<R> {
        self.shard(key.id).read().cache.peek(&key).map(|held| see(&held.item))
    }

    /// Replaces what `key` holds with an item that is of use up to `until`, and returns its
    /// mark. One that is too heavy leaves it empty.
    pub(crate) fn insert(
        &self,
        key: KeyRef<'_>,
        item: T,
        (cost, until): (u64, Timestamp),
        displaced: &mut Displaced<T>,
    ) -> Option<Due> {
        let weight = match self.capacity {
            Capacity::Entries(_) => 1,
            // An item that weighs nothing would never be evicted.
            Capacity::Weight(_) => cost.max(1),
        };
        let (owned, mut shard) = (key.into_owned(), self.shard(key.id).write());
        let room = shard.cache.capacity();
        if weight > room {
            displaced.extend(shard.cache.remove(&key).map(|(_, held)| (key.id, held.item)));
            displaced.push((key.id, item));
            return None;
        }
        shard.inserts += 1;
        let due = Due::new(until, shard.inserts);
        shard.cache.insert_with_lifecycle(owned, Weighed { item, weight, due }, displaced);
        // quick_cache silently drops an item that nearly fills a shard.
        let is_held = weight <= room / 2 || shard.cache.contains_key(&key);
        drop(shard);
        let evicted = displaced.iter().filter(|(id, _)| *id != key.id).count();
        if evicted > 0 {
            self.evictions.fetch_add(evicted as u64, Relaxed);
        }
        let holds = |id, due| self.peek_at(id, due, |_| ()).is_some();
        self.expiries.push(key.id, due, &self.alarm, || self.len(), holds);
        is_held.then_some(due)
    }

    pub(crate) fn remove(&self, key: KeyRef<'_>) -> Option<T> {
        self.shard(key.id).write().cache.remove(&key).map(|(_, held)| held.item)
    }

    pub(crate) fn remove_if(&self, key: KeyRef<'_>, test: impl FnOnce(&T) -> bool) -> Option<T> {
        let mut shard = self.shard(key.id).write();
        shard.cache.remove_if(&key, |held| test(&held.item)).map(|(_, held)| held.item)
    }

    pub(crate) fn clear(&self) {
        self.shards.iter().for_each(|shard| shard.write().cache.clear());
    }

    /// Answers the alarm. Returns a few entries that have expired, to [`take`](Self::take).
    #[cold]
    pub(crate) fn expired(&self, now: Timestamp) -> Vec<(Id, Due)> {
        self.alarm.reset();
        self.expiries.step(now, &self.alarm)
    }

    /// Removes the entry that is `due`, unless it has been replaced.
    pub(crate) fn take(&self, id: Id, due: Due) -> Option<T> {
        let mut shard = self.shard(id).write();
        shard.cache.remove_if(&id, |held| held.due == due).map(|(_, held)| held.item)
    }

    pub(crate) fn usage(&self) -> Usage {
        let mut usage = Usage { evictions: self.evictions.load(Relaxed), ..Usage::default() };
        for shard in self.shards.iter().map(RwLock::read) {
            usage.entries += shard.cache.len() as u64;
            usage.weight += shard.cache.weight();
        }
        usage
    }

    pub(crate) fn len(&self) -> usize {
        self.usage().entries as usize
    }

    /// Shows `see` the entry that is `due`, unless it has been replaced.
    pub(crate) fn peek_at<R>(&self, id: Id, due: Due, see: impl FnOnce(&T) -> R) -> Option<R> {
        let shard = self.shard(id).read();
        shard.cache.peek(&id).filter(|held| held.due == due).map(|held| see(&held.item))
    }

    #[inline(always)]
    fn shard(&self, id: Id) -> &RwLock<Shard<T>> {
        &self.shards[id.among(self.shards.len())]
    }
}
