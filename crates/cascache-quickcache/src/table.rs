//! A bounded map from text to weighted values.

use std::{
    num::NonZeroUsize,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use cascache_core::Timestamp;
use quick_cache::{
    DefaultHashBuilder, Lifecycle, OptionsBuilder, Weighter,
    sync::{Cache, EntryAction, EntryResult},
};

use crate::{
    expiries::{Due, Expiries},
    key::{Key, OwnedKey},
};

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

#[derive(Clone)]
struct Weighed<T> {
    item: T,
    weight: u64,
    due: Due,
}

#[derive(Clone)]
struct ByWeight;

impl<T> Weighter<OwnedKey, Weighed<T>> for ByWeight {
    fn weight(&self, _key: &OwnedKey, value: &Weighed<T>) -> u64 {
        value.weight
    }
}

#[derive(Clone, Default)]
struct Evictions(Arc<AtomicU64>);

impl<T> Lifecycle<OwnedKey, Weighed<T>> for Evictions {
    /// The last entry evicted, which is then dropped outside the shard's lock.
    type RequestState = Option<Weighed<T>>;

    fn on_evict(&self, last: &mut Self::RequestState, _key: OwnedKey, evicted: Weighed<T>) {
        self.0.fetch_add(1, Relaxed);
        *last = Some(evicted);
    }
}

pub(crate) struct Table<T> {
    cache: Cache<OwnedKey, Weighed<T>, ByWeight, DefaultHashBuilder, Evictions>,
    capacity: Capacity,
    expiries: Expiries,
    evictions: Evictions,
}

impl<T: Clone> Table<T> {
    pub(crate) fn new(capacity: Capacity) -> Self {
        // Sizes past these cannot be reached, and would overflow quick_cache's arithmetic.
        let mut options = OptionsBuilder::new();
        match capacity {
            Capacity::Entries(entries) => {
                let entries = entries.min(u32::MAX as usize / 2);
                options.estimated_items_capacity(entries).weight_capacity(entries as u64)
            }
            Capacity::Weight(total) => {
                let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
                let most = MAX_WEIGHTED_SHARDS.min(4 * cores as u64);
                let shards = (total / MIN_SHARD_WEIGHT).clamp(1, most);
                options.shards(1 << shards.ilog2()).weight_capacity(total.min(u64::MAX / 4))
            }
        };
        let options = options.build().expect("a weight capacity is always set");
        let evictions = Evictions::default();
        let cache = Cache::with_options(options, ByWeight, Default::default(), evictions.clone());
        Self { cache, capacity, expiries: Expiries::new(), evictions }
    }

    pub(crate) fn get(&self, key: &str) -> Option<T> {
        self.cache.get(&Key::of(key)).map(|held| held.item)
    }

    /// Like `get`, but lends the clone where it lies. Moving it so soon after it was written
    /// stalls the processor for a fifth of a hit.
    #[inline(always)]
    pub(crate) fn lend<R>(&self, key: &str, take: impl FnOnce(&mut T) -> Option<R>) -> Option<R> {
        match &mut self.cache.get(&Key::of(key)) {
            Some(held) => take(&mut held.item),
            None => None,
        }
    }

    /// Like `get`, without counting as a use.
    pub(crate) fn peek(&self, key: &str) -> Option<T> {
        self.cache.peek(&Key::of(key)).map(|held| held.item)
    }

    /// Reads part of an item without cloning it. It counts as a use, and locks the shard.
    pub(crate) fn part<R>(&self, key: &str, part: impl FnOnce(&T) -> R) -> Option<R> {
        let read = |_: &OwnedKey, held: &mut Weighed<T>| EntryAction::Retain(part(&held.item));
        match self.cache.entry(&Key::of(key).into_owned(), Some(Duration::ZERO), read) {
            EntryResult::Retained(part) => Some(part),
            _ => None,
        }
    }

    /// Replaces what `key` holds with an item that is of use up to `until`. One that is too heavy
    /// leaves it empty and gives `false`.
    pub(crate) fn insert(&self, key: &str, item: T, cost: u64, until: Timestamp) -> bool {
        let weight = match self.capacity {
            Capacity::Entries(_) => 1,
            // An item that weighs nothing would never be evicted.
            Capacity::Weight(_) => cost.max(1),
        };
        if weight > self.cache.shard_capacity() {
            self.remove(key);
            return false;
        }
        let (owned, due) = (Key::of(key).into_owned(), self.expiries.due(until));
        self.cache.insert(owned.clone(), Weighed { item, weight, due });
        self.expiries.push(owned, due, || self.cache.len(), |key, due| self.holds(key, due));
        // quick_cache silently drops an item that nearly fills a shard.
        weight <= self.cache.shard_capacity() / 2 || self.cache.contains_key(&Key::of(key))
    }

    pub(crate) fn remove(&self, key: &str) {
        self.cache.remove(&Key::of(key));
    }

    pub(crate) fn remove_if(&self, key: &str, condition: impl FnOnce(&T) -> bool) -> bool {
        self.cache.remove_if(&Key::of(key), |held| condition(&held.item)).is_some()
    }

    pub(crate) fn clear(&self) {
        self.cache.clear();
    }

    /// Passes `free` a few entries that have expired, for it to [`take`](Self::take).
    #[inline]
    pub(crate) fn sweep(&self, now: Timestamp, free: impl Fn(&OwnedKey, Due)) {
        if self.expiries.wants_step(now) {
            self.step(now, free);
        }
    }

    #[cold]
    fn step(&self, now: Timestamp, free: impl Fn(&OwnedKey, Due)) {
        self.expiries.step(now).iter().for_each(|(key, due)| free(key, *due));
    }

    /// Removes the entry that is `due`, unless it has been replaced.
    pub(crate) fn take(&self, key: &OwnedKey, due: Due) -> Option<T> {
        self.cache.remove_if(key, |held| held.due == due).map(|(_, held)| held.item)
    }

    pub(crate) fn usage(&self) -> Usage {
        let (entries, evictions) = (self.cache.len() as u64, self.evictions.0.load(Relaxed));
        Usage { entries, weight: self.cache.weight(), evictions }
    }

    /// `remove_if` is the one way to see an entry that neither clones it nor counts as a use.
    fn holds(&self, key: &OwnedKey, due: Due) -> bool {
        let mut holds = false;
        self.cache.remove_if(key, |held| {
            holds = held.due == due;
            false
        });
        holds
    }
}
