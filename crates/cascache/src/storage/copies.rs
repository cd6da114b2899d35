//! The near cache's decoded copies, and the fences that guard filling them.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use cascache_core::{Fence, Life, Moment, Namespace, Record, Stamp, Timestamp};
use cascache_quickcache::{Capacity, MemoryStore};

use super::{
    See, Value,
    confirmed::Confirmed,
    memory::{erase_in, held_in, note_ended_inputs_in},
};
use crate::{stats::Held, target::Target};

/// A record of the shared store. The record around it carries this process's own fences.
#[derive(Clone)]
struct Copied<V> {
    value: Option<V>,
    shared: Stamp,
    /// The end of its TTL in monotonic time, which no step of the wall clock can put off.
    until: Timestamp,
}

pub(super) struct Copies<V> {
    store: MemoryStore<Copied<V>>,
    pub(super) confirmed: Confirmed,
    /// Counts tag invalidations. A fill learns its tags only from the shared store's reply, too
    /// late to reserve them, so any tag invalidation since its reservation cancels it.
    tag_generation: AtomicU64,
}

/// Taken before the shared store is asked. An invalidation that lands afterwards cancels it.
#[derive(Clone, Copy)]
pub(super) struct Reservation {
    fence: Option<Fence>,
    tag_generation: u64,
}

impl<V: Value> Copies<V> {
    pub(super) fn new(entries: usize) -> Self {
        let store = MemoryStore::<Copied<V>>::new(Capacity::Entries(entries))
            .with_inputs_in(|it| it.value.as_ref().map_or(&it.stamp, |copy| &copy.shared));
        Self { store, confirmed: Confirmed::new(entries), tag_generation: AtomicU64::new(0) }
    }

    /// Shows `see` the copy of `key`, with the shared store's stamp. An aged copy is passed over, since
    /// another replica may have refreshed the entry.
    #[inline(always)]
    pub(super) fn show<R>(&self, key: &str, now: Moment, see: impl See<V, R>) -> Option<R> {
        self.store.sweep(now.monotonic());
        self.store.show(key, |Record { value, life, .. }| match value {
            Some(copy) if now.wall() < life.fresh_until() && now.monotonic() < copy.until => {
                Some(see(copy.value.as_ref(), &copy.shared, life))
            }
            _ => None,
        })
    }

    pub(super) fn get(&self, key: &str, now: Moment) -> Option<Record<V>> {
        self.show(key, now, |value: Option<&V>, stamp: &Stamp, life: &Life| {
            Record::new(value.cloned(), stamp.clone(), *life)
        })
    }

    pub(super) fn reserve(&self, key: &str) -> Reservation {
        Reservation {
            tag_generation: self.tag_generation.load(SeqCst),
            fence: self.store.reserve(key).ok().map(|reserved| reserved.fence),
        }
    }

    /// Keeps a copy of what the shared store has confirmed since `reservation` was taken.
    pub(super) fn keep(
        &self,
        key: &str,
        reservation: Reservation,
        value: Option<&V>,
        shared: &Stamp,
        life: Life,
        now: Moment,
    ) {
        self.store.sweep(now.monotonic());
        match self.own_stamp(reservation, shared) {
            Some(own) => {
                let until = now.monotonic().after(life.fresh_until().since(now.wall()));
                let copied = Copied { value: value.cloned(), shared: shared.clone(), until };
                self.store.write(key, Record::new(Some(copied), own, life), 1, until);
            }
            None => self.remove(key),
        }
    }

    fn own_stamp(&self, reservation: Reservation, shared: &Stamp) -> Option<Stamp> {
        let own = Stamp::new(reservation.fence?);
        if shared.tags().is_empty() {
            return Some(own);
        }
        let tags = shared.tags().iter().map(|tag| self.store.reserve_tag(tag.name()).ok());
        let tags: Vec<_> = tags.collect::<Option<_>>()?;
        // Checked after the tags are reserved: a later invalidation ends those fences instead.
        (self.tag_generation.load(SeqCst) == reservation.tag_generation)
            .then(|| own.with_tags(tags))
    }

    pub(super) fn remove(&self, key: &str) {
        self.store.invalidate(key);
    }

    /// Drops the target's copies and cancels its fills in flight.
    pub(super) fn erase(&self, target: &Target) {
        if matches!(target, Target::Tags(_)) {
            self.tag_generation.fetch_add(1, SeqCst);
        }
        erase_in(&self.store, target);
        self.confirmed.erase(target);
    }

    pub(super) fn note_ended_inputs(&self, namespace: &Namespace, target: &Target) {
        note_ended_inputs_in(&self.store, namespace, target);
    }

    pub(super) fn held(&self) -> Held {
        held_in(&self.store)
    }
}
