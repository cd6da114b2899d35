//! Decoded values in this process alone.

use std::{future::poll_fn, sync::Arc, task::Poll};

use cascache_core::{
    BoxFuture, Error, Fence, KeyKind, Moment, Namespace, Record, StorageKey, Tag, WriteOutcome,
    event::{Defect, EventKind, Operation},
};
use cascache_quickcache::{Capacity, Lookup, MemoryStore, Whole};

use super::{Fences, Fill, Found, Heirs, Look, Peeked, Reply, Storage, Value, Written};
use crate::{
    many::many,
    observer::Observer,
    stats::Usage,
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
        let (store, heirs) = (MemoryStore::new(capacity), Heirs::default());
        Self { store, heirs, heaviest_absence, observer }
    }

    /// A read reports the record that it finds under an old tag, so the sweep must not get there first.
    #[cold]
    #[inline(never)]
    fn sweep_in_read_of(&self, key: &str, now: Moment) {
        if self.store.show(key, |_| Some(())).is_none() {
            _ = self.find(key, false);
        }
        self.store.sweep(now.wall());
    }

    /// A key that can get no fence is unknown.
    #[inline]
    fn find(&self, key: &str, reserve: bool) -> Found<V> {
        match self.store.lookup(key, reserve) {
            Ok(Lookup { record, fence, created, removed }) => {
                if removed {
                    self.observer.emit(Some(key), EventKind::Healed { defect: Defect::OldTag });
                }
                Found { record, created, ..Found::vacant(fence) }
            }
            Err(error) => {
                self.observer.store_error(Some(key), Operation::Reserve, &error);
                Found::unknown()
            }
        }
    }
}

fn at_once<'a, T>(result: Result<T, Error>) -> Reply<'a, T> {
    Reply::Left(futures_util::future::ready(result))
}

/// Ends the target's fences in `store`, whose cache is `namespace`.
pub(super) fn erase_in<V: Clone>(
    store: &MemoryStore<V>,
    namespace: &Namespace,
    target: &Target<'_>,
) {
    match target {
        Target::Keys(keys) => keys.iter().for_each(|key| store.invalidate(key)),
        Target::Tags(tags) => tags.iter().for_each(|tag| store.invalidate_tag(tag)),
        Target::All => return store.clear(),
    }
    note_ended_inputs_in(store, namespace, target);
}

/// Has `store` free what it built from the target, which is of `namespace`.
pub(super) fn note_ended_inputs_in<V: Clone>(
    store: &MemoryStore<V>,
    namespace: &Namespace,
    target: &Target<'_>,
) {
    let kind = if matches!(target, Target::Tags(_)) { KeyKind::Tag } else { KeyKind::Entry };
    let ended = (!matches!(target, Target::All)).then_some((kind, target.names()));
    store.note_ended_inputs(namespace.prefix(), ended);
}

impl<V: Value> Erase for Memory<V> {
    fn erase<'a>(&'a self, target: &'a Target<'_>) -> BoxFuture<'a, Result<(), Error>> {
        erase_in(&self.store, &self.observer.namespace, target);
        self.heirs.tell(&self.observer.namespace, target);
        // It has no size, so its box costs no allocation.
        Box::pin(poll_fn(|_| Poll::Ready(Ok(()))))
    }
}

pub(super) fn usage_of<V: Clone>(store: &MemoryStore<V>) -> Usage {
    let usage = store.usage();
    Usage { entries: usage.entries, weight: usage.weight, evictions: usage.evictions }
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

    fn check<'a>(&'a self, fences: &'a [(StorageKey, Fence)]) -> Reply<'a, Vec<bool>> {
        let live = fences.iter().map(|(key, fence)| self.proves(key.kind(), key.name(), *fence));
        at_once(Ok(live.collect()))
    }

    fn heirs(&self) -> &Heirs {
        &self.heirs
    }

    fn note_ended_inputs(&self, namespace: &Namespace, target: &Target<'_>) {
        note_ended_inputs_in(&self.store, namespace, target);
    }

    fn usage(&self) -> Option<Usage> {
        Some(usage_of(&self.store))
    }
}

impl<V: Value> Storage<V> for Memory<V> {
    fn peeks(&self) -> bool {
        true
    }

    #[inline(always)]
    fn peek(&self, key: &str, now: Moment, enough: impl Fn(&[Tag]) -> bool) -> Option<Peeked<V>> {
        if self.store.wants_sweep(now.wall()) {
            self.sweep_in_read_of(key, now);
        }
        let is_plain = |whole: &Whole| enough(whole.tags()) && self.store.are_live_tags(whole);
        self.store.show(key, |held| match held.value() {
            Some(value)
                if now.wall() < held.fresh_until()
                    && held.whole().map_or_else(|| enough(&[]), is_plain) =>
            {
                Some(Peeked::Value(value.clone()))
            }
            _ => Some(Peeked::Record(held.record())),
        })
    }

    fn look<'a>(&'a self, look: &'a mut Look<'_, V>) -> Reply<'a, ()> {
        look.found.reserve_exact(look.keys.len());
        look.keys.iter().for_each(|key| look.found.push(self.find(key, look.reserves)));
        if !look.reserves {
            self.store.sweep(self.observer.now().wall());
        } else if !look.tags.is_empty() {
            let tags = look.tags.iter().map(|tag| self.store.reserve_tag(tag));
            return at_once(tags.collect::<Result<_, _>>().map(|tags| look.reserved = tags));
        }
        at_once(Ok(()))
    }

    fn write<'a>(&'a self, fills: &'a [Fill<'a, V>], _batch: Option<usize>) -> Reply<'a, Written> {
        self.store.sweep(self.observer.now().wall());
        let write = |fill: &Fill<'_, V>| {
            let record = Record::new(fill.value.cloned(), fill.stamp.clone(), fill.life);
            // The user's function weighs values, and an absence has none.
            let absence = || self.heaviest_absence.min(ENTRY_SIZE + fill.key.len() as u64);
            let cost = fill.cost.unwrap_or_else(absence);
            Ok(self.store.write(fill.key, record, cost, fill.life.expires_at()))
        };
        at_once(Ok(Written { frame: WriteOutcome::Disabled, fills: many(fills.iter().map(write)) }))
    }

    fn remove<'a>(&'a self, keys: &'a [&'a str]) -> Reply<'a, ()> {
        keys.iter().for_each(|key| self.store.invalidate(key));
        at_once(Ok(()))
    }
}
