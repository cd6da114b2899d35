//! Decoded values under fences.
//!
//! A key's fence lives in its record once it has one, so a hit is a single lookup. Until then it
//! is a reservation, held apart so that misses cannot crowd out values.

use std::fmt;

use cascache_core::{Error, Fence, Record, Reserved, Stamp, Tag, Timestamp, WriteOutcome};
use foldhash::quality::RandomState;
use lru::LruCache;
use parking_lot::{Mutex, MutexGuard};

use crate::{
    key::Key,
    table::{Capacity, Table, Usage},
};

const STRIPES: usize = 64;
const MIN_RESERVATIONS: usize = 32 * 1024;
const MAX_RESERVATIONS: usize = 256 * 1024;
const MIN_TAGS: usize = 64 * 1024;
const MAX_TAGS: usize = 16 * 1024 * 1024;

/// What an entry is taken to weigh, in guessing how many a total weight will hold.
const TYPICAL_WEIGHT: u64 = 64;

/// Reservations and tags are held by hash. Two names with one hash only invalidate each other.
type Reservations = LruCache<u64, Fence, RandomState>;

/// What a [`MemoryStore`] holds under a key.
#[derive(Debug)]
pub enum Lookup<V> {
    /// A record whose fences are all live. It may have expired.
    Found(Record<V>),
    /// A record whose tag had been invalidated, and which this call removed.
    Removed,
    /// No record.
    Missing,
}

/// A bounded store of decoded values. Only the `cascache` crate of the same version uses it.
pub struct MemoryStore<V> {
    records: Table<Record<V>>,
    tags: quick_cache::sync::Cache<u64, Fence>,
    /// A stripe's lock also orders every change to the fences that hash to it. Hits take none.
    stripes: Box<[Mutex<Reservations>]>,
    stripe_capacity: usize,
    hasher: RandomState,
}

impl<V: Clone> MemoryStore<V> {
    /// An empty store. Memory is taken as it fills.
    pub fn new(capacity: Capacity) -> Self {
        let entries = match capacity {
            Capacity::Entries(entries) => entries,
            Capacity::Weight(total) => (total / TYPICAL_WEIGHT).min(1 << 20) as usize,
        };
        let reservations = entries.saturating_mul(2).clamp(MIN_RESERVATIONS, MAX_RESERVATIONS);
        let stripe = |_| Mutex::new(LruCache::unbounded_with_hasher(RandomState::default()));
        Self {
            records: Table::new(capacity),
            tags: quick_cache::sync::Cache::new(
                entries.saturating_mul(4).clamp(MIN_TAGS, MAX_TAGS),
            ),
            stripes: (0..STRIPES).map(stripe).collect(),
            stripe_capacity: reservations / STRIPES,
            hasher: RandomState::default(),
        }
    }

    /// Lends `take` a clone of the record under `key`, if its fences are all live.
    #[inline(always)]
    pub fn lend<R>(&self, key: &str, take: impl FnOnce(&mut Record<V>) -> Option<R>) -> Option<R> {
        self.records
            .lend(key, |record| if self.tags_are_live(&record.stamp) { take(record) } else { None })
    }

    /// The record under `key`. One whose tag has been invalidated is removed.
    pub fn lookup(&self, key: &str) -> Lookup<V> {
        let Some(record) = self.records.get(key) else { return Lookup::Missing };
        if self.tags_are_live(&record.stamp) {
            return Lookup::Found(record);
        }
        let _stripe = self.lock(key);
        match self.records.remove_if(key, |held| held.stamp == record.stamp) {
            true => Lookup::Removed,
            false => Lookup::Missing,
        }
    }

    /// The live fence of `key`.
    pub fn fence(&self, key: &str) -> Option<Fence> {
        let (id, mut stripe) = self.lock(key);
        self.live_fence(key, id, &mut stripe)
    }

    /// Whether `fence` is the live one of `key`. It counts as a use of the key's record.
    pub fn has_fence(&self, key: &str, fence: Fence) -> bool {
        let held = || self.records.part(key, |record| record.stamp.fence());
        let reserved = || {
            let (id, mut stripe) = self.lock(key);
            held().or_else(|| stripe.get(&id).copied())
        };
        held().or_else(reserved) == Some(fence)
    }

    /// Whether `fence` is the live one of the tag `name`.
    #[inline]
    pub fn has_tag(&self, name: &str, fence: Fence) -> bool {
        self.tags.get(&Key::of(name).id(&self.hasher)) == Some(fence)
    }

    /// The live fence of `key`, created if there is none.
    pub fn reserve(&self, key: &str) -> Result<Reserved, Error> {
        let (id, mut stripe) = self.lock(key);
        if let Some(fence) = self.live_fence(key, id, &mut stripe) {
            return Ok(Reserved::existing(fence));
        }
        let fence = Fence::mint()?;
        self.hold(&mut stripe, id, fence);
        Ok(Reserved::created(fence))
    }

    /// The tag `name` with its live fence, created if there is none.
    pub fn reserve_tag(&self, name: &str) -> Result<Tag, Error> {
        let (id, _stripe) = self.lock(name);
        if let Some(fence) = self.tags.get(&id) {
            return Ok(Tag::new(name, fence));
        }
        let fence = Fence::mint()?;
        self.tags.insert(id, fence);
        Ok(Tag::new(name, fence))
    }

    /// Stores `record` if its key's and tags' fences are live. It is freed soon after a
    /// [`sweep`](Self::sweep) has been told that it is `until`.
    pub fn write(&self, key: &str, record: Record<V>, cost: u64, until: Timestamp) -> WriteOutcome {
        let fence = record.stamp.fence();
        // Declared before the lock, so that a replaced value is dropped outside it.
        let replaced;
        let (id, mut stripe) = self.lock(key);
        replaced = self.records.peek(key);
        let live = replaced.as_ref().map(|held| held.stamp.fence()).or(stripe.peek(&id).copied());
        if live != Some(fence) || !self.tags_are_live(&record.stamp) {
            return WriteOutcome::VersionMismatch;
        }
        stripe.pop(&id);
        match self.records.insert(key, record, cost, until) {
            true => WriteOutcome::Stored,
            false => WriteOutcome::Rejected,
        }
    }

    /// Ends the fence of `key`, and its record with it.
    pub fn invalidate(&self, key: &str) {
        let (id, mut stripe) = self.lock(key);
        stripe.pop(&id);
        self.records.remove(key);
    }

    /// Ends the fence of a tag. Its records are removed as they are met.
    pub fn invalidate_tag(&self, name: &str) {
        let (id, _stripe) = self.lock(name);
        self.tags.remove(&id);
    }

    /// Ends every fence.
    pub fn clear(&self) {
        // With every stripe held, no write is between its check and its insert.
        let mut stripes: Vec<_> = self.stripes.iter().map(Mutex::lock).collect();
        stripes.iter_mut().for_each(|stripe| stripe.clear());
        self.records.clear();
        self.tags.clear();
    }

    /// Frees a few records that have expired. Their fences live on as reservations, since a load
    /// may be running under one, and other entries may have inherited it.
    #[inline]
    pub fn sweep(&self, now: Timestamp) {
        self.records.sweep(now, |key, due| {
            // Declared before the lock, so that the value is dropped outside it.
            let expired;
            let (id, mut stripe) = self.lock_id(key.id(&self.hasher));
            expired = self.records.take(key, due);
            if let Some(record) = &expired {
                self.hold(&mut stripe, id, record.stamp.fence());
            }
        });
    }

    /// What it holds now.
    pub fn usage(&self) -> Usage {
        self.records.usage()
    }

    fn hold(&self, stripe: &mut Reservations, id: u64, fence: Fence) {
        if stripe.len() >= self.stripe_capacity {
            stripe.pop_lru();
        }
        stripe.put(id, fence);
    }

    fn live_fence(&self, key: &str, id: u64, stripe: &mut Reservations) -> Option<Fence> {
        let held = self.records.peek(key).map(|record| record.stamp.fence());
        held.or_else(|| stripe.get(&id).copied())
    }

    #[inline]
    fn tags_are_live(&self, stamp: &Stamp) -> bool {
        stamp.tags().is_empty() || self.are_live(stamp.tags())
    }

    #[inline(never)]
    fn are_live(&self, tags: &[Tag]) -> bool {
        tags.iter().all(|tag| self.has_tag(tag.name(), tag.fence()))
    }

    fn lock(&self, name: &str) -> (u64, MutexGuard<'_, Reservations>) {
        self.lock_id(Key::of(name).id(&self.hasher))
    }

    fn lock_id(&self, id: u64) -> (u64, MutexGuard<'_, Reservations>) {
        (id, self.stripes[id as usize % STRIPES].lock())
    }
}

impl<V: Clone> fmt::Debug for MemoryStore<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryStore").field("len", &self.usage().entries).finish_non_exhaustive()
    }
}
