//! The near cache's decoded copies, and the fences that guard filling them.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use cascache_core::{Fence, Life, Moment, Namespace, Record, Stamp, Tag, Timestamp};
use cascache_quickcache::{Capacity, MemoryStore};

use super::{Peeked, Value, confirmed::Confirmed, memory::erase_in};
use crate::target::Target;

/// A record of the shared store. The record around it carries this process's own fences.
#[derive(Clone)]
pub(super) struct Copied<V> {
    value: Option<V>,
    shared: Stamp,
    /// The end of its TTL in monotonic time, which no step of the wall clock can put off.
    until: Timestamp,
}

pub(super) struct Copies<V> {
    pub(super) store: MemoryStore<Copied<V>>,
    namespace: Namespace,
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
    pub(super) fn new(entries: usize, namespace: Namespace) -> Self {
        let store = MemoryStore::<Copied<V>>::new(Capacity::Entries(entries));
        let store = store.with_inputs_in(|copy| &copy.shared);
        let (confirmed, tag_generation) = (Confirmed::new(entries), AtomicU64::new(0));
        Self { store, namespace, confirmed, tag_generation }
    }

    /// The copy of `key`, with the shared store's stamp. An aged copy is passed over, since another
    /// replica may have refreshed the entry.
    #[inline(always)]
    pub(super) fn peek(
        &self,
        key: &str,
        now: Moment,
        enough: impl Fn(&[Tag]) -> bool,
    ) -> Option<Peeked<V>> {
        self.store.sweep(now.monotonic());
        self.store.show(key, |held| {
            let Copied { value, shared, until } = held.value()?;
            let is_fresh = now.wall() < held.fresh_until() && now.monotonic() < *until;
            is_fresh.then(|| match value {
                Some(value) if shared.inputs().is_empty() && enough(shared.tags()) => {
                    Peeked::Value(value.clone())
                }
                _ => Peeked::Record(Record::new(value.clone(), shared.clone(), held.life())),
            })
        })
    }

    pub(super) fn reserve(&self, key: &str) -> Reservation {
        Reservation {
            tag_generation: self.tag_generation.load(SeqCst),
            fence: self.store.reserve(key).ok(),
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
    pub(super) fn erase(&self, target: &Target<'_>) {
        if matches!(target, Target::Tags(_)) {
            self.tag_generation.fetch_add(1, SeqCst);
        }
        erase_in(&self.store, &self.namespace, target);
        self.confirmed.erase(target);
    }
}
