//! A bounded map from text to weighted values.

use std::{
    num::NonZeroUsize,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use cascache_core::Timestamp;
use parking_lot::RwLock;
use quick_cache::{Equivalent, Lifecycle, OptionsBuilder, Weighter, unsync::Cache};
use smallvec::SmallVec;

use crate::{
    alarm::Alarm,
    expiries::{Due, Expiries},
    key::{Id, KeyRef, OwnedKey, Seed},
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
    weight: Weight,
    /// That of its [`Due`].
    mark: u32,
}

/// A weight in half a word. One below 2³¹ is exact, and any other is a float with its sign set.
#[derive(Clone, Copy)]
struct Weight(u32);

impl Weight {
    fn new(weight: u64) -> Self {
        Self(if weight < 1 << 31 { weight as u32 } else { (-(weight as f32)).to_bits() })
    }

    #[inline]
    fn get(self) -> u64 {
        if self.0 < 1 << 31 { self.0.into() } else { self.rounded() }
    }

    #[cold]
    #[inline(never)]
    fn rounded(self) -> u64 {
        -f32::from_bits(self.0) as u64
    }
}

struct ByWeight;

impl<T> Weighter<OwnedKey, Weighed<T>> for ByWeight {
    fn weight(&self, _key: &OwnedKey, value: &Weighed<T>) -> u64 {
        value.weight.get()
    }
}

/// The entries that an insert has replaced or evicted, to be dropped outside every lock.
pub(crate) type Displaced<T> = SmallVec<[(OwnedKey, T); 1]>;

struct KeepDisplaced;

impl<T> Lifecycle<OwnedKey, Weighed<T>> for KeepDisplaced {
    type RequestState = Displaced<T>;

    fn on_evict(&self, displaced: &mut Displaced<T>, key: OwnedKey, entry: Weighed<T>) {
        displaced.push((key, entry.item));
    }
}

struct Shard<T> {
    entries: RwLock<Entries<T>>,
    /// When its expiries next have a step to take.
    alarm: Alarm,
}

struct Entries<T> {
    cache: Cache<OwnedKey, Weighed<T>, ByWeight, Seed, KeepDisplaced>,
    expiries: Expiries,
    inserts: u64,
}

/// It shards quick_cache's unsynchronized cache itself, since the synchronized one can only clone a
/// whole entry out.
pub(crate) struct Table<T> {
    shards: Box<[Shard<T>]>,
    seed: Seed,
    capacity: Capacity,
    pub(crate) alarm: Alarm,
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
        let seed = Seed::default();
        let shard = |_| {
            let cache = Cache::with_options(options.clone(), ByWeight, seed.clone(), KeepDisplaced);
            let entries = RwLock::new(Entries { cache, expiries: Expiries::new(), inserts: 0 });
            Shard { entries, alarm: Alarm::new() }
        };
        let shards = (0..shards).map(shard).collect();
        Self { shards, seed, capacity, alarm: Alarm::new(), evictions: AtomicU64::new(0) }
    }

    #[inline(always)]
    pub(crate) fn key<'a>(&self, text: &'a str) -> KeyRef<'a> {
        self.seed.key(text.as_bytes())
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
        let weight = Weight::new(match self.capacity {
            Capacity::Entries(_) => 1,
            // An item that weighs nothing would never be evicted.
            Capacity::Weight(_) => cost.max(1),
        });
        let (owned, shard) = (key.into_owned(), &self.shards[key.id.among(self.shards.len())]);
        let Entries { cache, expiries, inserts } = &mut *shard.entries.write();
        let room = cache.capacity();
        if weight.get() > room {
            displaced.extend(cache.remove(&key).map(|(key, held)| (key, held.item)));
            displaced.push((owned, item));
            return None;
        }
        *inserts += 1;
        let due = Due::new(until, *inserts);
        cache.insert_with_lifecycle(owned, Weighed { item, weight, mark: due.mark() }, displaced);
        let evicted = displaced.iter().filter(|(other, _)| !key.equivalent(other)).count();
        if evicted > 0 {
            self.evictions.fetch_add(evicted as u64, Relaxed);
        }
        let held = |id| cache.peek(&self.seed.key_with(id));
        let holds = |id, due: Due| held(id).is_some_and(|held| held.mark == due.mark());
        expiries.note(key.id, due, cache.len(), holds);
        // In this order, since whoever resets the table's alarm reads the shards' afterwards.
        shard.alarm.set(expiries.next_step());
        self.alarm.set(expiries.next_step());
        // quick_cache silently drops an item that nearly fills a shard.
        (weight.get() <= room / 2 || cache.contains_key(&key)).then_some(due)
    }

    pub(crate) fn remove(&self, key: KeyRef<'_>) -> Option<T> {
        self.shard(key.id).write().cache.remove(&key).map(|(_, held)| held.item)
    }

    pub(crate) fn remove_if(&self, key: KeyRef<'_>, test: impl FnOnce(&T) -> bool) -> Option<T> {
        let mut shard = self.shard(key.id).write();
        shard.cache.remove_if(&key, |held| test(&held.item)).map(|(_, held)| held.item)
    }

    pub(crate) fn clear(&self) {
        self.shards.iter().for_each(|shard| shard.entries.write().cache.clear());
    }

    /// Answers the alarm. Returns a few entries that have expired, to [`take`](Self::take).
    #[cold]
    pub(crate) fn expired(&self, now: Timestamp) -> Vec<(Id, Due)> {
        self.alarm.reset();
        let mut found = Vec::new();
        if let Some(shard) = self.shards.iter().find(|shard| shard.alarm.rings(now)) {
            let expiries = &mut shard.entries.write().expiries;
            found = expiries.step(now);
            shard.alarm.reset();
            shard.alarm.set(expiries.next_step());
        }
        self.shards.iter().for_each(|shard| self.alarm.set(shard.alarm.time()));
        found
    }

    /// Removes the entry that is `due`, unless it has been replaced.
    pub(crate) fn take(&self, id: Id, due: Due) -> Option<T> {
        let (key, mut shard) = (self.seed.key_with(id), self.shard(id).write());
        shard.cache.remove_if(&key, |held| held.mark == due.mark()).map(|(_, held)| held.item)
    }

    pub(crate) fn usage(&self) -> Usage {
        let mut usage = Usage { evictions: self.evictions.load(Relaxed), ..Usage::default() };
        for shard in self.shards.iter().map(|shard| shard.entries.read()) {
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
        let (key, shard) = (self.seed.key_with(id), self.shard(id).read());
        shard.cache.peek(&key).filter(|held| held.mark == due.mark()).map(|held| see(&held.item))
    }

    #[inline(always)]
    fn shard(&self, id: Id) -> &RwLock<Entries<T>> {
        &self.shards[id.among(self.shards.len())].entries
    }
}

#[cfg(test)]
mod tests {
    use super::Weight;

    #[test]
    fn a_weight_is_exact_up_to_2_gigabytes_and_close_beyond() {
        for exact in [1, (1 << 31) - 1, 1 << 31, 1 << 40, u64::MAX] {
            assert_eq!(Weight::new(exact).get(), exact);
        }
        assert_eq!(Weight::new((1 << 40) + 1).get(), 1 << 40);
    }
}
