//! Until when a cache that is not strict may give hits.

use std::{collections::BTreeSet, time::Duration};

use cascache_core::Timestamp;
use tokio::time::Instant;

use super::progress::Began;

/// A cache that hears nothing from the follower for this long asks after it.
pub(super) const SILENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Lag {
    max_lag: Option<Duration>,
    /// It gives no hit until it has reached this pass.
    trusted_from: u64,
    /// When a read first waited for that.
    first_asked: Option<Instant>,
    /// The commits that are invalidated afterwards, and that reads must therefore wait for.
    barriers: BTreeSet<u64>,
    next_barrier: u64,
}

impl Lag {
    pub(super) fn new(max_lag: Option<Duration>) -> Self {
        Self { max_lag, ..Self::default() }
    }

    /// Allows no hit until the cache has reached this pass.
    pub(super) fn distrust_before(&mut self, pass: u64) {
        self.trusted_from = self.trusted_from.max(pass);
    }

    /// The time from which a cache that has reached this pass is too far behind, unless it is not
    /// trusted at all.
    pub(super) fn deadline(&self, reached: Option<Began>) -> Option<Timestamp> {
        let began = reached.filter(|began| began.pass >= self.trusted_from)?;
        Some(self.max_lag.map_or(Timestamp::MAX, |max_lag| began.by_cache.after(max_lag)))
    }

    /// The time before which reads need not ask.
    pub(super) fn serve_until(&mut self, reached: Option<Began>, now: Timestamp) -> Timestamp {
        let deadline = self.deadline(reached).inspect(|_| self.first_asked = None);
        let deadline = deadline.filter(|_| self.barriers.is_empty());
        deadline.map_or(Timestamp::ZERO, |deadline| deadline.min(now.after(SILENCE)))
    }

    /// How long reads have been waiting for the cache to be trusted. They share one `max_wait`.
    pub(super) fn waited(&mut self, reached: Option<Began>) -> Duration {
        match self.deadline(reached) {
            Some(_) => Duration::ZERO,
            None => self.first_asked.get_or_insert_with(Instant::now).elapsed(),
        }
    }

    pub(super) fn raise_barrier(&mut self) -> u64 {
        self.barriers.insert(self.next_barrier);
        self.next_barrier += 1;
        self.next_barrier - 1
    }

    pub(super) fn lower_barrier(&mut self, number: u64) {
        self.barriers.remove(&number);
    }

    /// The number that the next barrier will have.
    pub(super) fn next_barrier(&self) -> u64 {
        self.next_barrier
    }

    pub(super) fn has_barrier_before(&self, number: u64) -> bool {
        self.barriers.first().is_some_and(|&first| first < number)
    }
}
