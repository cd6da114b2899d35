//! Decoded values under fences.
//!
//! A key's fence lives in its record once it has one, so a hit is a single lookup. Until then it
//! is a reservation, held apart so that misses cannot crowd out values.

use std::fmt;

use cascache_core::{Error, Fence, KeyKind, Record, Reserved, Stamp, Tag, Timestamp, WriteOutcome};
use parking_lot::{Mutex, MutexGuard};

use crate::{
    dependents::{Dependents, Records},
    expiries::Due,
    key::{Id, KeyRef},
    reservations::Reservations,
    table::{Capacity, Displaced, Table, Usage},
    tags::Tags,
};

const STRIPES: usize = 64;
const MIN_RESERVATIONS: usize = 32 * 1024;
const MAX_RESERVATIONS: usize = 256 * 1024;
const MIN_TAGS: usize = 64 * 1024;
const MAX_TAGS: usize = 16 * 1024 * 1024;

/// What an entry is taken to weigh, in guessing how many a total weight will hold.
const TYPICAL_WEIGHT: u64 = 64;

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
    tags: Tags,
    dependents: Dependents,
    /// The stamp that names a record's inputs.
    inherited: fn(&Record<V>) -> &Stamp,
    /// A stripe's lock also orders every change to the fences that hash to it. Hits take none.
    stripes: Box<[Mutex<Reservations>]>,
}

impl<V: Clone> MemoryStore<V> {
    /// An empty store. Memory is taken as it fills.
    pub fn new(capacity: Capacity) -> Self {
        let entries = match capacity {
            Capacity::Entries(entries) => entries,
            Capacity::Weight(total) => (total / TYPICAL_WEIGHT).min(1 << 20) as usize,
        };
        let reservations = entries.saturating_mul(2).clamp(MIN_RESERVATIONS, MAX_RESERVATIONS);
        let stripe = |_| Mutex::new(Reservations::new(reservations / STRIPES));
        let tags = entries.saturating_mul(4).clamp(MIN_TAGS, MAX_TAGS);
        Self {
            records: Table::new(capacity),
            tags: Tags::new(tags),
            dependents: Dependents::new(tags),
            inherited: |record| &record.stamp,
            stripes: (0..STRIPES).map(stripe).collect(),
        }
    }

    /// Looks for a record's inputs in the stamp that `inherited` picks, and not in its own.
    #[must_use]
    pub fn with_inputs_in(self, inherited: fn(&Record<V>) -> &Stamp) -> Self {
        Self { inherited, ..self }
    }

    /// Shows `see` the record under `key`, if its fences are all live. It runs under a lock, so it
    /// must not call this store.
    #[inline(always)]
    pub fn show<R>(&self, key: &str, see: impl FnOnce(&Record<V>) -> Option<R>) -> Option<R> {
        self.records.get(self.records.key(key), |record| {
            if self.tags_are_live(&record.stamp) { see(record) } else { None }
        })
    }

    /// The record under `key`. One whose tag has been invalidated is removed.
    pub fn lookup(&self, key: &str) -> Lookup<V> {
        let key = self.records.key(key);
        let record = self.records.get(key, |record| Some(record.clone()));
        let Some(record) = record else { return Lookup::Missing };
        if self.tags_are_live(&record.stamp) {
            return Lookup::Found(record);
        }
        let _stripe = self.lock(key.id);
        match self.records.remove_if(key, |held| held.stamp == record.stamp) {
            Some(_) => Lookup::Removed,
            None => Lookup::Missing,
        }
    }

    /// The live fence of `key`.
    pub fn fence(&self, key: &str) -> Option<Fence> {
        let key = self.records.key(key);
        self.live_fence(key, &mut self.lock(key.id))
    }

    /// Whether `fence` is the live one of `key`. It counts as a use of the key's record.
    pub fn has_fence(&self, key: &str, fence: Fence) -> bool {
        let key = self.records.key(key);
        let held = self.records.get(key, |record| Some(record.stamp.fence()));
        held.or_else(|| self.live_fence(key, &mut self.lock(key.id))) == Some(fence)
    }

    /// Whether `fence` is the live one of the tag `name`.
    #[inline]
    pub fn has_tag(&self, name: &str, fence: Fence) -> bool {
        self.tags.get(self.records.key(name).id) == Some(fence)
    }

    /// After `true`, `fence` is the live one of some tag. It is quicker than
    /// [`has_tag`](Self::has_tag), but `false` says nothing.
    #[inline]
    pub fn knows_tag(&self, fence: Fence) -> bool {
        self.tags.knows(fence)
    }

    /// The live fence of `key`, created if there is none.
    pub fn reserve(&self, key: &str) -> Result<Reserved, Error> {
        let key = self.records.key(key);
        let mut stripe = self.lock(key.id);
        if let Some(fence) = self.live_fence(key, &mut stripe) {
            return Ok(Reserved::existing(fence));
        }
        let fence = stripe.mint()?;
        stripe.hold(key.id, fence);
        Ok(Reserved::created(fence))
    }

    /// The tag `name` with its live fence, created if there is none.
    pub fn reserve_tag(&self, name: &str) -> Result<Tag, Error> {
        let id = self.records.key(name).id;
        let mut stripe = self.lock(id);
        if let Some(fence) = self.tags.get(id) {
            return Ok(Tag::new(name, fence));
        }
        let fence = stripe.mint()?;
        self.tags.insert(id, fence);
        Ok(Tag::new(name, fence))
    }

    /// Stores `record` if its key's and tags' fences are live. It is freed soon after a
    /// [`sweep`](Self::sweep) has been told that it is `until`.
    pub fn write(&self, key: &str, record: Record<V>, cost: u64, until: Timestamp) -> WriteOutcome {
        // Declared before the lock, so that values are dropped outside it.
        let (key, mut displaced) = (self.records.key(key), Displaced::new());
        let mut stripe = self.lock(key.id);
        if self.live_fence(key, &mut stripe) != Some(record.stamp.fence())
            || !self.tags_are_live(&record.stamp)
        {
            return WriteOutcome::VersionMismatch;
        }
        stripe.end(key.id);
        let has_tags = !record.stamp.tags().is_empty();
        let has_inputs = !(self.inherited)(&record).inputs().is_empty();
        let Some(due) = self.records.insert(key, record, (cost, until), &mut displaced) else {
            return WriteOutcome::Rejected;
        };
        if has_tags || has_inputs {
            self.dependents.push(key.id, due, has_inputs, self);
        }
        WriteOutcome::Stored
    }

    /// Ends the fence of `key`, and its record with it.
    pub fn invalidate(&self, key: &str) {
        // Declared before the lock, so that the value is dropped outside it.
        let _removed;
        let key = self.records.key(key);
        let mut stripe = self.lock(key.id);
        stripe.end(key.id);
        _removed = self.records.remove(key);
    }

    /// Ends the fence of a tag. Its records are removed as they are met, or by a later
    /// [`sweep`](Self::sweep).
    pub fn invalidate_tag(&self, name: &str) {
        let id = self.records.key(name).id;
        let _stripe = self.lock(id);
        if self.tags.remove(id) {
            self.dependents.note_ended_tag(&self.records.alarm);
        }
    }

    /// Has later [sweeps](Self::sweep) free the records that were built from these entries or tags
    /// of the namespace `prefix`, or with `None` from any.
    pub fn note_ended_inputs(&self, prefix: &str, ended: Option<(KeyKind, &[String])>) {
        self.dependents.note_ended_inputs(prefix, ended, &self.records.alarm);
    }

    /// Ends every fence.
    pub fn clear(&self) {
        // With every stripe held, no write is between its check and its insert.
        let mut stripes: Vec<_> = self.stripes.iter().map(Mutex::lock).collect();
        stripes.iter_mut().for_each(|stripe| stripe.clear());
        self.records.clear();
        self.tags.clear();
        self.dependents.clear();
    }

    /// Whether a [`sweep`](Self::sweep) has work to do.
    #[inline]
    pub fn wants_sweep(&self, now: Timestamp) -> bool {
        self.records.alarm.rings(now)
    }

    /// Frees a few records that have expired, or whose tag or input has been invalidated. Their
    /// fences live on as reservations, since a load may be running under one, and other entries may
    /// have inherited it.
    #[inline]
    pub fn sweep(&self, now: Timestamp) {
        if self.wants_sweep(now) {
            self.step(now);
        }
    }

    #[cold]
    #[inline(never)]
    fn step(&self, now: Timestamp) {
        let expired = self.records.expired(now);
        let ended = self.dependents.step(now, &self.records.alarm, self);
        for (id, due) in expired.into_iter().chain(ended) {
            // Declared before the lock, so that the value is dropped outside it.
            let freed;
            let mut stripe = self.lock(id);
            freed = self.records.take(id, due);
            if let Some(record) = &freed {
                stripe.hold(id, record.stamp.fence());
            }
        }
    }

    /// What it holds now.
    pub fn usage(&self) -> Usage {
        self.records.usage()
    }

    fn live_fence(&self, key: KeyRef<'_>, stripe: &mut Reservations) -> Option<Fence> {
        self.records.peek(key, |record| record.stamp.fence()).or_else(|| stripe.get(key.id))
    }

    #[inline]
    fn tags_are_live(&self, stamp: &Stamp) -> bool {
        stamp.tags().is_empty() || self.are_live(stamp.tags())
    }

    #[inline(never)]
    fn are_live(&self, tags: &[Tag]) -> bool {
        tags.iter().all(|tag| self.has_tag(tag.name(), tag.fence()))
    }

    fn lock(&self, id: Id) -> MutexGuard<'_, Reservations> {
        self.stripes[id.among(STRIPES)].lock()
    }
}

impl<V> Records for MemoryStore<V> {
    fn len(&self) -> usize {
        self.records.len()
    }

    fn stamps(&self, id: Id, due: Due) -> Option<(Stamp, Stamp)> {
        self.records.peek_at(id, due, |it| (it.stamp.clone(), (self.inherited)(it).clone()))
    }

    /// It does not count as a use of the tag.
    fn is_live(&self, tag: &Tag) -> bool {
        self.tags.peek(self.records.key(tag.name()).id) == Some(tag.fence())
    }
}

impl<V: Clone> fmt::Debug for MemoryStore<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryStore").field("len", &self.usage().entries).finish_non_exhaustive()
    }
}
