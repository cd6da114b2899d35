//! A bounded map from text to weighted values.

use std::num::NonZeroUsize;

use quick_cache::{OptionsBuilder, Weighter, sync::Cache};

use crate::key::Key;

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

#[derive(Clone)]
struct Weighed<T> {
    item: T,
    weight: u64,
}

#[derive(Clone)]
struct ByWeight;

impl<T> Weighter<Key<Box<str>>, Weighed<T>> for ByWeight {
    fn weight(&self, _key: &Key<Box<str>>, value: &Weighed<T>) -> u64 {
        value.weight
    }
}

pub(crate) struct Table<T> {
    cache: Cache<Key<Box<str>>, Weighed<T>, ByWeight>,
    capacity: Capacity,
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
        let cache = Cache::with_options(options, ByWeight, Default::default(), Default::default());
        Self { cache, capacity }
    }

    pub(crate) fn get(&self, key: &str) -> Option<T> {
        self.cache.get(&Key::of(key)).map(|held| held.item)
    }

    /// Like `get`, but lends the clone where it lies. Moving it so soon after it was written
    /// stalls the processor for a third of a hit.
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

    /// Replaces what `key` holds. An item that is too heavy leaves it empty and gives `false`.
    pub(crate) fn insert(&self, key: &str, item: T, cost: u64) -> bool {
        let weight = match self.capacity {
            Capacity::Entries(_) => 1,
            // An item that weighs nothing would never be evicted.
            Capacity::Weight(_) => cost.max(1),
        };
        if weight > self.cache.shard_capacity() {
            self.remove(key);
            return false;
        }
        self.cache.insert(Key::of(key).into_owned(), Weighed { item, weight });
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

    pub(crate) fn len(&self) -> usize {
        self.cache.len()
    }
}
