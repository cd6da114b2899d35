//! Decoded values in this process alone.

use std::{future::poll_fn, sync::Arc, task::Poll};

use cascache_core::{
    BoxFuture, Error, Fence, Input, KeyKind, Moment, Namespace, Record, StorageKey, WriteOutcome,
    event::{Defect, EventKind},
};
use cascache_quickcache::{Capacity, Lookup, MemoryStore};

use super::{
    Fences, Fill, Found, Heir, Heirs, Locality, Many, See, Snapshot, Storage, Value, Written, many,
};
use crate::{
    observer::Observer,
    stats::Held,
    target::{Erase, Target},
};

/// About the bytes that an entry takes, beside its key and its value.
const ENTRY_SIZE: u64 = 256;

/// A weighted cache has room for at least this many absences, in whatever unit it weighs.
const MIN_ABSENCES: u64 = 4096;

pub(crate) struct Memory<V> {
    store: MemoryStore<V>,
    heirs: Heirs,
    heaviest_absence: u64,
    observer: Arc<Observer>,
}

impl<V: Value> Memory<V> {
    pub(crate) fn new(capacity: Capacity, observer: Arc<Observer>) -> Self {
        let heaviest_absence = match capacity {
            Capacity::Entries(_) => 1,
            Capacity::Weight(total) => total / MIN_ABSENCES,
        };
        Self {
            store: MemoryStore::new(capacity),
            heirs: Heirs::default(),
            heaviest_absence,
            observer,
        }
    }

    fn sweep(&self) {
        self.store.sweep(self.observer.now().wall());
    }

    /// A read reports the record that it finds under an old tag, so the sweep must not get there first.
    #[cold]
    #[inline(never)]
    fn sweep_in_read_of(&self, key: &str, now: Moment) {
        if self.store.show(key, |_| Some(())).is_none() {
            self.find(key);
        }
        self.store.sweep(now.wall());
    }

    fn find(&self, key: &str) -> Found<V> {
        match self.store.lookup(key) {
            Lookup::Found(record) => return Found::holding(record),
            Lookup::Removed => {
                self.observer.emit(Some(key), EventKind::Healed { defect: Defect::OldTag });
            }
            Lookup::Missing => {}
        }
        Found::vacant(None)
    }

    fn find_with_fence(&self, key: &str) -> Found<V> {
        let found = self.find(key);
        if found.record.is_some() { found } else { Found::vacant(self.store.fence(key)) }
    }

    fn find_or_reserve(&self, key: &str) -> Result<Found<V>, Error> {
        let found = self.find(key);
        if found.record.is_some() {
            return Ok(found);
        }
        let reserved = self.store.reserve(key)?;
        Ok(Found { created: reserved.created, ..Found::vacant(Some(reserved.fence)) })
    }
}

/// Work that has been done already. It has no size, so its box costs no allocation.
fn done<'a>() -> BoxFuture<'a, Result<(), Error>> {
    Box::pin(poll_fn(|_| Poll::Ready(Ok(()))))
}

/// Ends the target's fences in `store`.
pub(super) fn erase_in<V: Clone>(store: &MemoryStore<V>, target: &Target) {
    match target {
        Target::Keys(keys) => keys.iter().for_each(|key| store.invalidate(key)),
        Target::Tags(tags) => tags.iter().for_each(|tag| store.invalidate_tag(tag)),
        Target::All => store.clear(),
    }
}

/// Has `store` free what it built from the target, which is of `namespace`.
pub(super) fn note_ended_inputs_in<V: Clone>(
    store: &MemoryStore<V>,
    namespace: &Namespace,
    target: &Target,
) {
    let ended = match target {
        Target::Keys(keys) => Some((KeyKind::Entry, &keys[..])),
        Target::Tags(tags) => Some((KeyKind::Tag, &tags[..])),
        Target::All => None,
    };
    store.note_ended_inputs(namespace.prefix(), ended);
}

impl<V: Value> Heir for Memory<V> {
    fn note_ended_inputs(&self, namespace: &Namespace, target: &Target) {
        note_ended_inputs_in(&self.store, namespace, target);
    }
}

impl<V: Value> Erase for Memory<V> {
    fn erase<'a>(&'a self, target: &'a Target) -> BoxFuture<'a, Result<(), Error>> {
        erase_in(&self.store, target);
        self.heirs.tell(&self.observer.namespace, target);
        done()
    }
}

pub(super) fn held_in<V: Clone>(store: &MemoryStore<V>) -> Held {
    let usage = store.usage();
    Held { entries: usage.entries, weight: usage.weight, evictions: usage.evictions }
}

impl<V: Value> Fences for Memory<V> {
    fn are_shared(&self) -> bool {
        false
    }

    fn proves(&self, kind: KeyKind, name: &str, fence: Fence) -> bool {
        match kind {
            KeyKind::Tag => self.store.has_tag(name, fence),
            _ => self.store.has_fence(name, fence),
        }
    }

    fn check<'a>(
        &'a self,
        fences: &'a [(StorageKey, Fence)],
    ) -> BoxFuture<'a, Result<Vec<bool>, Error>> {
        let is_live =
            |(key, fence): &(StorageKey, Fence)| self.proves(key.kind(), key.name(), *fence);
        Box::pin(async move { Ok(fences.iter().map(is_live).collect()) })
    }

    fn heirs(&self) -> &Heirs {
        &self.heirs
    }

    fn held(&self) -> Option<Held> {
        Some(held_in(&self.store))
    }
}

impl<V: Value> Storage<V> for Memory<V> {
    fn locality(&self) -> Locality {
        Locality::Memory
    }

    #[inline(always)]
    fn peek<R>(&self, key: &str, now: Moment, see: impl See<V, R>) -> Option<R> {
        if self.store.wants_sweep(now.wall()) {
            self.sweep_in_read_of(key, now);
        }
        self.store.show(key, |it| Some(see(it.value.as_ref(), &it.stamp, &it.life)))
    }

    #[inline(never)]
    fn are_live_tags(&self, inputs: &[Input]) -> bool {
        let has = |key: &StorageKey, fence| {
            key.kind() == KeyKind::Tag && self.store.has_tag(key.name(), fence)
        };
        // No other cache's tag has a fence that this store made, so the namespace needs no check.
        inputs.iter().all(|it| self.store.knows_tag(it.fence()) || has(it.key(), it.fence()))
    }

    fn read<'a>(
        &'a self,
        keys: &'a [&'a str],
        _tags: &'a [String],
    ) -> BoxFuture<'a, Result<Many<Found<V>>, Error>> {
        Box::pin(async {
            let found = many(keys.iter().map(|key| self.find_with_fence(key)));
            self.sweep();
            Ok(found)
        })
    }

    fn reserve<'a>(
        &'a self,
        keys: &'a [&'a str],
        tags: &'a [String],
    ) -> BoxFuture<'a, Result<Snapshot<V>, Error>> {
        Box::pin(async move {
            let mut found = Many::with_capacity(keys.len());
            for key in keys {
                found.push(self.find_or_reserve(key)?);
            }
            let mut reserved = Vec::with_capacity(tags.len());
            for tag in tags {
                reserved.push(self.store.reserve_tag(tag)?);
            }
            Ok(Snapshot { found, tags: reserved })
        })
    }

    fn write<'a>(
        &'a self,
        fills: &'a [Fill<'a, V>],
        _as_set: bool,
    ) -> BoxFuture<'a, Result<Written, Error>> {
        self.sweep();
        let write = |fill: &Fill<'_, V>| {
            let record = Record::new(fill.value.cloned(), fill.stamp.clone(), fill.life);
            // The user's function weighs values, and an absence has none.
            let absence = || self.heaviest_absence.min(ENTRY_SIZE + fill.key.len() as u64);
            let cost = fill.cost.unwrap_or_else(absence);
            Ok(self.store.write(fill.key, record, cost, fill.life.expires_at()))
        };
        let written =
            Written { frame: WriteOutcome::Disabled, fills: many(fills.iter().map(write)) };
        Box::pin(async { Ok(written) })
    }

    fn remove<'a>(&'a self, keys: &'a [&'a str]) -> BoxFuture<'a, Result<(), Error>> {
        keys.iter().for_each(|key| self.store.invalidate(key));
        done()
    }
}
