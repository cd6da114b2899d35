//! What a cache asks of the databases that invalidate it.
//!
//! Before a read it asks whether it is current, unless each source has said so in advance. Between a
//! snapshot and a load it asks whether a writer is about to commit a change to the keys.

use std::{
    collections::HashSet,
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use cascache_core::{
    Moment, Timestamp,
    event::Operation,
    source::{Passes, Subscription},
};
use parking_lot::Mutex;

use crate::observer::{Observer, only};

pub(super) struct Gate {
    /// The monotonic time, in nanoseconds, before which a read need not ask any source.
    open_until: AtomicU64,
    /// That time for each source. It is `None` once the cache is closed, and follows nothing.
    deadlines: Mutex<Option<Vec<Timestamp>>>,
    subscriptions: OnceLock<Vec<Box<dyn Subscription>>>,
}

impl Gate {
    pub(super) fn new(sources: usize) -> Self {
        Self {
            open_until: AtomicU64::new(0),
            deadlines: Mutex::new(Some(vec![Timestamp::ZERO; sources])),
            subscriptions: OnceLock::new(),
        }
    }

    pub(super) fn connect(&self, subscriptions: Vec<Box<dyn Subscription>>) {
        _ = self.subscriptions.set(subscriptions);
    }

    pub(super) fn subscriptions(&self) -> impl Iterator<Item = &dyn Subscription> {
        self.subscriptions.get().into_iter().flatten().map(Box::as_ref)
    }

    pub(super) fn is_strict(&self) -> bool {
        self.subscriptions().filter_map(Subscription::passes).any(Passes::is_strict)
    }

    /// The age of the last complete pass of the source that is furthest behind.
    pub(super) fn pass_age(&self) -> Option<Duration> {
        let ages = self.subscriptions().filter_map(Subscription::passes).map(Passes::age);
        ages.collect::<Option<Vec<_>>>()?.into_iter().max()
    }

    /// Whether a read that starts at `now` may go ahead without asking.
    #[inline]
    pub(super) fn is_open(&self, now: Moment) -> bool {
        now.monotonic().as_nanos() < self.open_until.load(Ordering::Acquire)
    }

    /// Whether a read that starts at `now`, and waits for no pass, may use what the cache holds.
    pub(super) async fn admits(&self, now: Moment) -> bool {
        let Some(sources) = self.subscriptions.get() else { return false };
        for source in sources {
            if !self.is_open(now) && (self.is_shut() || !source.is_current().await) {
                return false;
            }
        }
        true
    }

    pub(super) fn serve_until(&self, source: usize, deadline: Timestamp) {
        if let Some(deadlines) = &mut *self.deadlines.lock() {
            deadlines[source] = deadline;
            let earliest = deadlines.iter().min().map_or(0, |it| it.as_nanos());
            self.open_until.store(earliest, Ordering::Release);
        }
    }

    /// The cache follows nothing any more, so the values that derive from it give no hit.
    pub(super) fn shut(&self) {
        let mut deadlines = self.deadlines.lock();
        *deadlines = None;
        self.open_until.store(0, Ordering::Release);
    }

    pub(super) fn is_shut(&self) -> bool {
        self.deadlines.lock().is_none()
    }

    /// Those keys and tags that a source has not seen free of writers.
    pub(super) async fn held<'a>(
        &self,
        observer: &Observer,
        keys: &[&'a str],
        tags: &[&'a str],
    ) -> HashSet<&'a str> {
        let mut held = HashSet::new();
        let sources = self.subscriptions.get().filter(|_| keys.len() + tags.len() > 0);
        for source in sources.map_or(&[][..], Vec::as_slice) {
            let verdicts = source.probe_each(keys, tags).await.unwrap_or_else(|error| {
                observer.store_error(only(keys), Operation::Probe, &error);
                Vec::new()
            });
            let names = keys.iter().chain(tags).enumerate();
            held.extend(names.filter(|(at, _)| verdicts.get(*at) != Some(&true)).map(|it| *it.1));
        }
        held
    }
}
