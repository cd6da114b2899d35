//! Options for how long entries live.

use std::time::Duration;

use cascache_core::{Error, Freshness};

use super::CacheBuilder;

/// # How long values live
///
/// A value is *fresh* until its TTL ends, and *aged* after that. Some of these options serve an
/// aged value. None of them serves a value that has been invalidated.
impl<V: Clone + Send + Sync + 'static> CacheBuilder<V> {
    /// Sets how long a value is fresh after it is stored. With `Duration::MAX` it never expires.
    /// Default: 10 minutes.
    #[doc(alias("time_to_live", "with_lifespan"))]
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.policy.ages.ttl = ttl;
        self
    }

    /// Computes each value's TTL from the value, in place of [`ttl`](Self::ttl). A value whose TTL
    /// is zero is not cached. A TTL that is set for [one call](crate::Entry::ttl) overrides both.
    #[doc(alias("expire_after", "Expiry"))]
    pub fn ttl_from(mut self, ttl: impl Fn(&V) -> Duration + Send + Sync + 'static) -> Self {
        self.policy.ages.ttl_from = Some(Box::new(ttl));
        self
    }

    /// Shortens each TTL by a random share of up to `fraction`, so that entries that were stored
    /// together do not expire together. It must be at least 0 and less than 1. Default: 0.
    pub fn ttl_jitter(mut self, fraction: f64) -> Self {
        self.policy.ages.jitter = fraction;
        self
    }

    /// Caches a loader's answer that a key has no value, for `ttl`. Default: that answer is not
    /// cached.
    pub fn negative_ttl(mut self, ttl: Duration) -> Self {
        self.policy.ages.negative_ttl = Some(ttl);
        self
    }

    /// Goes on serving a value for `period` after its TTL ends, while one caller reloads it. The
    /// other callers get the aged value without waiting. Default: zero.
    ///
    /// [`Cache::get`](crate::Cache::get) still returns only fresh values.
    pub fn serve_stale(mut self, period: Duration) -> Self {
        self.policy.ages.serve_stale = period;
        self
    }

    /// Like [`serve_stale`](Self::serve_stale), for an absence that
    /// [`negative_ttl`](Self::negative_ttl) has cached. Default: zero.
    pub fn negative_serve_stale(mut self, period: Duration) -> Self {
        self.policy.ages.negative_serve_stale = period;
        self
    }

    /// Serves a value for up to `period` after its TTL ends, if reloading it fails or times out.
    /// Default: zero.
    pub fn stale_if_error(mut self, period: Duration) -> Self {
        self.policy.ages.stale_if_error = period;
        self
    }

    /// Chooses the errors that [`stale_if_error`](Self::stale_if_error) may hide. Return `false`
    /// for those that the caller must see, such as "forbidden" or "no such row". Default: it may
    /// hide any error.
    ///
    /// The cache never sees the error of a `try_` call's loader, so for those calls `hides` gets a
    /// plain [`ErrorKind::Load`](crate::ErrorKind::Load).
    pub fn stale_if_error_when(
        mut self,
        hides: impl Fn(&Error) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.policy.loads.hidden_errors = Some(Box::new(hides));
        self
    }

    /// Lets a call reload a value during the last `window` of its TTL, so that a busy key does not
    /// expire. Default: zero.
    ///
    /// The [chance](crate::refresh_probability) that a call does so rises to 0.999 at expiry. If
    /// that load fails, the call returns the cached value. A window that is longer than an entry's
    /// TTL is shortened to that TTL.
    pub fn refresh_early(mut self, window: Duration) -> Self {
        self.policy.ages.refresh_early = window;
        self
    }

    /// Lets your function decide on every hit whether the value is fresh, aged or expired. It gets
    /// the value and the time since its load began.
    ///
    /// An aged value is served as it is under [`serve_stale`](Self::serve_stale). The TTL and the
    /// periods after it then only say how long the entry is kept, so make them long enough.
    pub fn freshness(
        mut self,
        freshness: impl Fn(&V, Duration) -> Freshness + Send + Sync + 'static,
    ) -> Self {
        self.policy.ages.freshness = Some(Box::new(freshness));
        self
    }
}
