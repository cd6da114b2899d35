//! Decoded copies above a shared store. A copy is served under a lease, or after its fences have
//! been checked in the store.

use std::{sync::Arc, time::Duration};

use cascache_core::{
    BoxFuture, Error, Fence, KeyKind, Moment, Namespace, Record, StorageKey, Store, WriteOutcome,
    event::Operation,
};
use futures_util::future::join;

use super::{
    Fences, Fill, Found, Heir, Heirs, Locality, Many, See, Shared, Snapshot, Storage, Value,
    Written,
    checked::TagFences,
    copies::{Copies, Reservation},
};
use crate::{
    lease::Holder,
    observer::only,
    stats::Held,
    target::{Erase, Target},
};

pub(crate) struct Near<V, S> {
    shared: Shared<V, S>,
    copies: Arc<Copies<V>>,
    holder: Option<Holder>,
}

impl<V: Value, S: Store> Near<V, S> {
    pub(crate) fn new(shared: Shared<V, S>, entries: usize) -> Self {
        let copies = Arc::new(Copies::new(entries));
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

    fn reserve_copies(&self, keys: &[&str]) -> Many<Reservation> {
        self.wake();
        keys.iter().map(|key| self.copies.reserve(key)).collect()
    }

    fn keep_copies(&self, keys: &[&str], reservations: &[Reservation], found: &[Found<V>]) {
        let now = self.shared.observer.now();
        for ((key, &reservation), found) in keys.iter().zip(reservations).zip(found) {
            if let Some(Record { value, stamp, life, .. }) = &found.record {
                self.copies.keep(key, reservation, value.as_ref(), stamp, *life, now);
            }
        }
    }

    /// Asks the store whether the copies' fences are live, and drops those that are not.
    async fn check_copies(&self, keys: &[&str], found: &mut [Option<Found<V>>]) {
        let mut held = Vec::new();
        for (at, found) in found.iter().enumerate() {
            if let Some(Found { record: Some(record), .. }) = found {
                held.push((at, record.stamp.clone()));
            }
        }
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

impl<V: Value, S: Store> Heir for Near<V, S> {
    fn note_ended_inputs(&self, namespace: &Namespace, target: &Target) {
        self.copies.note_ended_inputs(namespace, target);
    }
}

impl<V: Value, S: Store> Erase for Near<V, S> {
    fn erase<'a>(&'a self, target: &'a Target) -> BoxFuture<'a, Result<(), Error>> {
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

    fn check<'a>(
        &'a self,
        fences: &'a [(StorageKey, Fence)],
    ) -> BoxFuture<'a, Result<Vec<bool>, Error>> {
        if self.holder.is_none() {
            return self.shared.check(fences);
        }
        Box::pin(async move {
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

    fn reservation_ttl(&self) -> Option<Duration> {
        self.shared.reservation_ttl()
    }

    fn extend<'a>(
        &'a self,
        fences: &'a [(StorageKey, Fence)],
        ttl: Duration,
    ) -> BoxFuture<'a, Result<(), Error>> {
        self.shared.extend(fences, ttl)
    }

    fn drop_copies(&self, kind: KeyKind, name: &str) {
        match kind {
            KeyKind::Tag => self.copies.erase(&Target::Tags(vec![name.to_owned()])),
            _ => self.copies.remove(name),
        }
    }

    fn heirs(&self) -> &Heirs {
        self.shared.heirs()
    }

    fn held(&self) -> Option<Held> {
        Some(self.copies.held())
    }
}

impl<V: Value, S: Store> Storage<V> for Near<V, S> {
    fn locality(&self) -> Locality {
        if self.holder.is_some() { Locality::Near } else { Locality::Remote }
    }

    #[inline(always)]
    fn peek<R>(&self, key: &str, now: Moment, see: impl See<V, R>) -> Option<R> {
        // The lease is looked at first, because it is extended only after the log is applied.
        if self.is_leased(now) { self.copies.show(key, now, see) } else { None }
    }

    fn read<'a>(
        &'a self,
        keys: &'a [&'a str],
        tags: &'a [String],
    ) -> BoxFuture<'a, Result<Many<Found<V>>, Error>> {
        Box::pin(async move {
            self.wake();
            let now = self.shared.observer.now();
            let leased = self.is_leased(now);
            let copy = |key: &&str| {
                let record = self.copies.get(key, now)?;
                Some(Found { near: true, ..Found::holding(record) })
            };
            let mut found: Many<_> = keys.iter().map(copy).collect();
            if !leased {
                self.check_copies(keys, &mut found).await;
            }

            let lacking = keys.iter().zip(&found).filter(|(_, found)| found.is_none());
            let lacking: Vec<&str> = lacking.map(|(&key, _)| key).collect();
            let mut fetched = Many::new();
            if !lacking.is_empty() {
                let reservations = self.reserve_copies(&lacking);
                fetched = self.shared.read(&lacking, tags).await?;
                self.keep_copies(&lacking, &reservations, &fetched);
            }
            let mut fetched = fetched.into_iter();
            let merged = found.into_iter().map(|found| found.or_else(|| fetched.next()));
            Ok(merged.map(|found| found.unwrap_or_else(Found::unknown)).collect())
        })
    }

    fn reserve<'a>(
        &'a self,
        keys: &'a [&'a str],
        tags: &'a [String],
    ) -> BoxFuture<'a, Result<Snapshot<V>, Error>> {
        Box::pin(async {
            let reservations = self.reserve_copies(keys);
            let snapshot = self.shared.reserve(keys, tags).await?;
            self.keep_copies(keys, &reservations, &snapshot.found);
            Ok(snapshot)
        })
    }

    fn write<'a>(
        &'a self,
        fills: &'a [Fill<'a, V>],
        as_set: bool,
    ) -> BoxFuture<'a, Result<Written, Error>> {
        Box::pin(async move {
            let keys: Vec<&str> = fills.iter().map(|fill| fill.key).collect();
            let reservations = self.reserve_copies(&keys);
            let written = self.shared.write(fills, as_set).await;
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

    fn remove<'a>(&'a self, keys: &'a [&'a str]) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async {
            let removed = self.shared.remove(keys).await;
            keys.iter().for_each(|key| self.copies.remove(key));
            removed
        })
    }

    fn claim<'a>(
        &'a self,
        fences: &'a [Fence],
        ttl: Duration,
    ) -> BoxFuture<'a, Result<Vec<bool>, Error>> {
        self.shared.claim(fences, ttl)
    }

    fn release<'a>(&'a self, fences: &'a [Fence]) -> BoxFuture<'a, Result<(), Error>> {
        self.shared.release(fences)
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
