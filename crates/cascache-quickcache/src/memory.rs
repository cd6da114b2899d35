//! Decoded values under fences.
//!
//! A key's fence lives in its record once it has one, so a hit is a single lookup. Until then it
//! is a reservation, held apart so that misses cannot crowd out values.

use std::{borrow::Cow, fmt};

use cascache_core::{Error, Fence, Input, KeyKind, Record, Stamp, Tag, Timestamp, WriteOutcome};
use parking_lot::{Mutex, MutexGuard};

use crate::{
    dependents::{Dependents, Records},
    expiries::Due,
    key::{Id, KeyRef},
    record::{Packed, Whole},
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
pub struct Lookup<V> {
    /// A record whose fences are all live. It may have expired.
    pub record: Option<Record<V>>,
    /// The key's live fence.
    pub fence: Option<Fence>,
    /// This call created the fence.
    pub created: bool,
    /// This call removed a record whose tag had been invalidated.
    pub removed: bool,
}

/// A bounded store of decoded values. Only the `cascache` crate of the same version uses it.
pub struct MemoryStore<V> {
    records: Table<Packed<V>>,
    tags: Tags,
    dependents: Dependents,
    /// The stamp that names a value's inputs, if that is not its record's.
    inherited: Option<fn(&V) -> &Stamp>,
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
            inherited: None,
            stripes: (0..STRIPES).map(stripe).collect(),
        }
    }

    /// Looks for a record's inputs in the stamp that `inherited` picks, and not in its own.
    #[must_use]
    pub fn with_inputs_in(self, inherited: fn(&V) -> &Stamp) -> Self {
        Self { inherited: Some(inherited), ..self }
    }

    /// Shows `see` the record under `key`, if its fences are all live. It runs under a lock, so it
    /// must not call this store.
    #[inline(always)]
    pub fn show<R>(&self, key: &str, see: impl FnOnce(&Packed<V>) -> Option<R>) -> Option<R> {
        self.records.get(self.records.key(key), |record| {
            if self.tags_are_live(record) { see(record) } else { None }
        })
    }

    /// What a key holds. A record whose tag has been invalidated is removed. With `reserve`, a key
    /// that has no fence gets one.
    pub fn lookup(&self, text: &str, reserve: bool) -> Result<Lookup<V>, Error> {
        // Declared before the lock, so that the value is dropped outside it.
        let (key, mut ended, mut may_hit) = (self.records.key(text), None, !reserve);
        let mut stripe = loop {
            // A value is cloned outside the stripe's lock, which would hold up other keys' fills.
            if may_hit && let Some(record) = self.show(text, |held| Some(held.record())) {
                let fence = Some(record.stamp.fence());
                return Ok(Lookup { record: Some(record), fence, created: false, removed: false });
            }
            let stripe = self.lock(key.id);
            match self.records.peek(key, |held| self.tags_are_live(held)) {
                Some(true) => may_hit = true,
                Some(false) => {
                    ended = self.records.remove(key);
                    break stripe;
                }
                None => break stripe,
            }
        };
        let (mut fence, removed) = (stripe.get(key.id), ended.is_some());
        let created = reserve && fence.is_none();
        if created {
            fence = Some(stripe.create(key.id)?);
        }
        Ok(Lookup { record: None, fence, created, removed })
    }

    /// Whether `fence` is the live one of `key`. It counts as a use of the key's record.
    pub fn has_fence(&self, key: &str, fence: Fence) -> bool {
        let key = self.records.key(key);
        let held = self.records.get(key, |record| Some(record.fence()));
        held.or_else(|| self.live_fence(key, &mut self.lock(key.id))) == Some(fence)
    }

    /// Whether `fence` is the live one of the tag `name`.
    #[inline]
    pub fn has_tag(&self, name: &str, fence: Fence) -> bool {
        self.tags.get(self.records.key(name).id) == Some(fence)
    }

    /// Whether all of a record's inputs are tags of this store that are live.
    #[inline(never)]
    pub fn are_live_tags(&self, record: &Whole) -> bool {
        let has = |input: &Input| {
            input.key().kind() == KeyKind::Tag && self.has_tag(input.key().name(), input.fence())
        };
        // No other cache's tag has a fence that this store made, so the namespace needs no check.
        let mut numbers = record.input_numbers.iter().enumerate();
        numbers.all(|(at, &number)| self.tags.knows(number) || has(&record.inputs()[at]))
    }

    /// The live fence of `key`, created if there is none.
    pub fn reserve(&self, key: &str) -> Result<Fence, Error> {
        let key = self.records.key(key);
        let mut stripe = self.lock(key.id);
        self.live_fence(key, &mut stripe).map_or_else(|| stripe.create(key.id), Ok)
    }

    /// The tag `name` with its live fence, created if there is none.
    pub fn reserve_tag(&self, name: &str) -> Result<Tag, Error> {
        let id = self.records.key(name).id;
        let _stripe = self.lock(id);
        Ok(Tag::new(name, self.tags.get(id).map_or_else(|| self.tags.create(id), Ok)?))
    }

    /// Stores `record` if its key's and tags' fences are live. It is freed soon after a
    /// [`sweep`](Self::sweep) has been told that it is `until`.
    pub fn write(&self, key: &str, record: Record<V>, cost: u64, until: Timestamp) -> WriteOutcome {
        // Declared before the lock, so that values are dropped outside it.
        let (key, mut displaced) = (self.records.key(key), Displaced::new());
        let (fence, has_tags) = (Some(record.stamp.fence()), !record.stamp.tags().is_empty());
        let inherited = self.inherited.zip(record.value.as_ref()).map(|(of, value)| of(value));
        let has_inputs = !inherited.unwrap_or(&record.stamp).inputs().is_empty();
        let record = Packed::new(record);
        let mut stripe = self.lock(key.id);
        // A fill mostly finds its reservation, and then need not look for a record.
        let reserved = stripe.end(key.id);
        let is_live = reserved == fence || self.records.peek(key, Packed::fence) == fence;
        if !is_live || !self.tags_are_live(&record) {
            reserved.inspect(|&reserved| stripe.hold(key.id, reserved));
            return WriteOutcome::VersionMismatch;
        }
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
    pub fn note_ended_inputs(&self, prefix: &str, ended: Option<(KeyKind, &[Cow<'_, str>])>) {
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
                stripe.hold(id, record.fence());
            }
        }
    }

    /// What it holds now.
    pub fn usage(&self) -> Usage {
        self.records.usage()
    }

    fn live_fence(&self, key: KeyRef<'_>, stripe: &mut Reservations) -> Option<Fence> {
        self.records.peek(key, Packed::fence).or_else(|| stripe.get(key.id))
    }

    #[inline]
    fn tags_are_live(&self, record: &Packed<V>) -> bool {
        record.whole().is_none_or(|it| it.tags().is_empty() || self.are_live(it.tags()))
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
        self.records.peek_at(id, due, |held| {
            let inherited = self.inherited.zip(held.value()).map(|(of, value)| of(value).clone());
            (held.stamp(), inherited.unwrap_or_else(|| held.stamp()))
        })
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
