//! Decoded copies above a shared store. A copy is served under a lease, or after its fences have
//! been checked in the store.

use std::sync::Arc;

use cascache_core::{
    BoxFuture, Error, Fence, KeyKind, Moment, Namespace, Record, StorageKey, Store, Tag,
    WriteOutcome, event::Operation,
};
use futures_util::future::join;

use super::{
    Fences, Fill, Found, Heirs, Look, Peeked, Remote, Reply, Shared, Storage, Value, Written,
    checked::TagFences,
    copies::{Copies, Reservation},
    later,
    memory::{note_ended_inputs_in, usage_of},
};
use crate::{
    lease::Holder,
    many::{Many, many},
    observer::only,
    stats::Usage,
    target::{Erase, Target},
};

pub(crate) struct Near<V, S> {
    shared: Shared<V, S>,
    copies: Arc<Copies<V>>,
    holder: Option<Holder>,
}

impl<V: Value, S: Store> Near<V, S> {
    pub(crate) fn new(shared: Shared<V, S>, entries: usize) -> Self {
        let copies = Arc::new(Copies::new(entries, shared.observer.namespace.clone()));
        let holder = shared.announcer.as_ref().map(|announcer| {
            let copies = Arc::clone(&copies);
            let (heirs, namespace) = (Arc::clone(&shared.heirs), shared.observer.namespace.clone());
            Holder::new(announcer.link(), move |logged| {
                copies.erase(logged.unwrap_or(&Target::All));
                logged.into_iter().for_each(|target| heirs.tell(&namespace, target));
            })
        });
        Self { shared, copies, holder }
    }

    #[inline]
    fn is_leased(&self, now: Moment) -> bool {
        self.holder.as_ref().is_some_and(|holder| holder.covers(now.monotonic()))
    }

    /// Sees to it that a task keeps the lease, whichever runtime the cache was last used on.
    fn wake(&self) {
        self.holder.iter().for_each(Holder::start);
    }

    fn reserve_copies<'a>(&self, keys: impl Iterator<Item = &'a str>) -> Many<Reservation> {
        self.wake();
        many(keys.map(|key| self.copies.reserve(key)))
    }

    /// Looks in the shared store, and keeps a copy of each record.
    async fn fetch(&self, look: &mut Look<'_, V>) -> Result<(), Error> {
        let reservations = self.reserve_copies(look.keys.iter().copied());
        self.shared.look(look).await?;
        let now = self.shared.observer.now();
        for ((key, reservation), found) in look.keys.iter().zip(reservations).zip(&look.found) {
            if let Some(Record { value, stamp, life, .. }) = &found.record {
                self.copies.keep(key, reservation, value.as_ref(), stamp, *life, now);
            }
        }
        Ok(())
    }

    /// Asks the store whether the copies' fences are live, and drops those that are not.
    async fn check_copies(&self, keys: &[&str], found: &mut [Option<Found<V>>]) {
        let stamp = |at: usize| Some((at, found[at].as_ref()?.record.as_ref()?.stamp.clone()));
        let held: Vec<_> = (0..found.len()).filter_map(stamp).collect();
        if held.is_empty() {
            return;
        }
        let Shared { store, observer, .. } = &self.shared;
        let names: Vec<&str> = held.iter().map(|&(at, _)| keys[at]).collect();
        let tags = TagFences::of(held.iter().map(|(_, stamp)| stamp));
        let fences = async { store.fences(&self.shared.entry_keys(&names)?).await };
        match join(fences, tags.fetch(store, &observer.namespace)).await {
            (Ok(fences), Ok(tags)) => {
                for ((at, stamp), live) in held.into_iter().zip(fences) {
                    if live != Some(stamp.fence()) || !tags.are_live(&stamp) {
                        self.copies.remove(keys[at]);
                        found[at] = None;
                    }
                }
            }
            (Err(error), _) | (_, Err(error)) => {
                observer.store_error(only(&names), Operation::Read, &error);
                held.iter().for_each(|&(at, _)| found[at] = Some(Found::unknown()));
            }
        }
    }
}

impl<V: Value, S: Store> Erase for Near<V, S> {
    fn erase<'a>(&'a self, target: &'a Target<'_>) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async {
            // The store goes first: until it has, a dropped copy could be filled again from it.
            let deleted = self.shared.delete(target).await;
            self.copies.erase(target);
            deleted?;
            self.shared.announce(target).await
        })
    }
}

impl<V: Value, S: Store> Fences for Near<V, S> {
    fn are_shared(&self) -> bool {
        self.shared.are_shared()
    }

    fn proves(&self, kind: KeyKind, name: &str, fence: Fence) -> bool {
        self.is_leased(self.shared.observer.now()) && self.copies.confirmed.has(kind, name, fence)
    }

    fn check<'a>(&'a self, fences: &'a [(StorageKey, Fence)]) -> Reply<'a, Vec<bool>> {
        if self.holder.is_none() {
            return self.shared.check(fences);
        }
        later(|| async move {
            self.wake();
            let confirmed = &self.copies.confirmed;
            let reserve =
                |(key, _): &(StorageKey, Fence)| confirmed.reserve(key.kind(), key.name());
            let reservations: Vec<_> = fences.iter().map(reserve).collect();
            let live = self.shared.live_fences(fences).await?;
            let mut verdicts = Vec::with_capacity(fences.len());
            for (((key, fence), reservation), live) in fences.iter().zip(reservations).zip(live) {
                if let Some(reservation) = reservation {
                    confirmed.keep(key.kind(), key.name(), reservation, live);
                }
                verdicts.push(live == Some(*fence));
            }
            Ok(verdicts)
        })
    }

    fn remote(&self) -> Option<&dyn Remote> {
        Some(&self.shared)
    }

    fn drop_copies(&self, kind: KeyKind, name: &str) {
        match kind {
            KeyKind::Tag => self.copies.erase(&Target::tag(name)),
            _ => self.copies.remove(name),
        }
    }

    fn heirs(&self) -> &Heirs {
        self.shared.heirs()
    }

    fn note_ended_inputs(&self, namespace: &Namespace, target: &Target<'_>) {
        note_ended_inputs_in(&self.copies.store, namespace, target);
    }

    fn usage(&self) -> Option<Usage> {
        Some(usage_of(&self.copies.store))
    }
}

impl<V: Value, S: Store> Storage<V> for Near<V, S> {
    fn peeks(&self) -> bool {
        self.holder.is_some()
    }

    #[inline(always)]
    fn peek(&self, key: &str, now: Moment, enough: impl Fn(&[Tag]) -> bool) -> Option<Peeked<V>> {
        // The lease is looked at first, because it is extended only after the log is applied.
        if self.is_leased(now) { self.copies.peek(key, now, enough) } else { None }
    }

    fn look<'a>(&'a self, look: &'a mut Look<'_, V>) -> Reply<'a, ()> {
        if look.reserves {
            return later(|| self.fetch(look));
        }
        later(|| async move {
            self.wake();
            let now = self.shared.observer.now();
            let leased = self.is_leased(now);
            let copy = |key: &&str| match self.copies.peek(key, now, |_| false)? {
                Peeked::Record(record) => Some(Found { near: true, ..Found::holding(record) }),
                Peeked::Value(_) => None,
            };
            let mut found = many(look.keys.iter().map(copy));
            if !leased {
                self.check_copies(look.keys, &mut found).await;
            }
            let lacking = look.gaps(&found);
            let mut rest = Look::new(&lacking, look.tags, false);
            if !lacking.is_empty() {
                self.fetch(&mut rest).await?;
            }
            look.merge(found, rest);
            Ok(())
        })
    }

    fn write<'a>(&'a self, fills: &'a [Fill<'a, V>], batch: Option<usize>) -> Reply<'a, Written> {
        later(|| async move {
            let reservations = self.reserve_copies(fills.iter().map(|fill| fill.key));
            let written = self.shared.write(fills, batch).await;
            let now = self.shared.observer.now();
            for (at, (fill, reservation)) in fills.iter().zip(reservations).enumerate() {
                match written.as_ref().map(|written| &written.fills[at]) {
                    // The store has just confirmed the fences, as a read would have.
                    Ok(Ok(WriteOutcome::Stored)) => {
                        let Fill { key, value, stamp, life, .. } = *fill;
                        self.copies.keep(key, reservation, value, stamp, life, now);
                    }
                    _ => self.copies.remove(fill.key),
                }
            }
            written
        })
    }

    fn remove<'a>(&'a self, keys: &'a [&'a str]) -> Reply<'a, ()> {
        later(|| async move {
            let removed = self.shared.remove(keys).await;
            keys.iter().for_each(|key| self.copies.remove(key));
            removed
        })
    }

    fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            if let Some(holder) = &self.holder {
                holder.resign().await;
            }
            self.shared.close().await;
        })
    }
}
