//! Options for how long entries live.

use std::time::Duration;

use cascache_core::{Error, Freshness};
use parking_lot::Mutex;

use super::CacheBuilder;

/// Ages. They forgive time only: an invalidated entry is never served.
impl<V: Clone + Send + Sync + 'static> CacheBuilder<V> {
    /// How long a value is fresh after it is stored. `Duration::MAX` never ends.
    /// Default: 10 minutes.
    #[doc(alias("time_to_live", "with_lifespan"))]
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.policy.ages.ttl = ttl;
        self
    }

    /// Computes each value's TTL, in place of [`ttl`](Self::ttl). A value with a zero TTL is not
    /// cached. A call's own TTL still comes first.
    #[doc(alias("expire_after", "Expiry"))]
    pub fn ttl_from(mut self, ttl: impl Fn(&V) -> Duration + Send + Sync + 'static) -> Self {
        self.policy.ages.ttl_from = Some(Box::new(ttl));
        self
    }

    /// Shortens each TTL by a random share of up to `fraction`, so that entries stored together do
    /// not expire together. From 0 up to, but not including, 1. Default: 0.
    pub fn ttl_jitter(mut self, fraction: f64) -> Self {
        self.policy.ages.jitter = fraction;
        self
    }

    /// For `period` after its TTL a value is aged: one loading call refreshes it, and the others
    /// get it at once. `get` returns only fresh values. Default: zero.
    pub fn serve_stale(mut self, period: Duration) -> Self {
        self.policy.ages.serve_stale = period;
        self
    }

    /// For `period` after its TTL a value is served if its load fails or times out. Default: zero.
    pub fn stale_if_error(mut self, period: Duration) -> Self {
        self.policy.ages.stale_if_error = period;
        self
    }

    /// Which errors [`stale_if_error`](Self::stale_if_error) may hide. Leave out those that are an
    /// answer, such as "forbidden" or "no such row". Default: all.
    ///
    /// The error of a `try_` loader stays with its caller, so `hides` gets only an
    /// [`ErrorKind::Load`](crate::ErrorKind::Load) in its place.
    pub fn stale_if_error_when(
        mut self,
        hides: impl Fn(&Error) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.policy.loads.hidden_errors = Some(Box::new(hides));
        self
    }

    /// In the last `window` of a value's TTL, a loading call may reload it, with a
    /// [chance](crate::refresh_probability) that rises to 0.999 at expiry. If that load fails, the
    /// call returns the value that is still good. Default: zero.
    ///
    /// A window that is longer than an entry's TTL is cut to it.
    pub fn refresh_early(mut self, window: Duration) -> Self {
        self.policy.ages.refresh_early = window;
        self
    }

    /// Decides whether a value is fresh, aged or expired, from the value and the time since its
    /// load began. It runs on every hit.
    ///
    /// An aged value is served as under [`serve_stale`](Self::serve_stale). The TTL and the aged
    /// periods then only say how long the entry is kept, so make them long enough.
    pub fn freshness(
        mut self,
        freshness: impl Fn(&V, Duration) -> Freshness + Send + Sync + 'static,
    ) -> Self {
        self.policy.ages.freshness = Some(Box::new(freshness));
        self
    }

    /// Caches for `ttl` that the source has no value. Default: absence is not cached.
    pub fn negative_ttl(mut self, ttl: Duration) -> Self {
        self.policy.ages.negative_ttl = Some(ttl);
        self
    }

    /// [`serve_stale`](Self::serve_stale) for a cached absence. Default: zero.
    pub fn negative_serve_stale(mut self, period: Duration) -> Self {
        self.policy.ages.negative_serve_stale = period;
        self
    }

    /// Makes jitter and early refreshes repeatable, for tests. Fences stay random.
    pub fn seed(mut self, seed: u64) -> Self {
        self.policy.ages.seeded = Some(Mutex::new(fastrand::Rng::with_seed(seed)));
        self
    }
}
