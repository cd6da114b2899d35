//! How long entries live, and what their age allows. No fence is looked at here.

use std::time::Duration;

use cascache_core::{Freshness, Life, Timestamp};
use parking_lot::Mutex;

use crate::storage::Age;

/// The chance that a read reloads an entry which has `remaining` time left before its TTL ends,
/// under [`refresh_early(window)`](crate::CacheBuilder::refresh_early).
///
/// It is `1 - e^(-k(window - remaining))`: 0 until the window opens, and 0.999 at expiry.
///
/// ```
/// use std::time::Duration;
/// let window = Duration::from_secs(10);
/// assert_eq!(cascache::refresh_probability(window, window), 0.0);
/// assert!((cascache::refresh_probability(Duration::ZERO, window) - 0.999).abs() < 1e-9);
/// ```
pub fn refresh_probability(remaining: Duration, window: Duration) -> f64 {
    if remaining >= window {
        return 0.0;
    }
    let elapsed = (window - remaining).div_duration_f64(window);
    1.0 - (-1000f64.ln() * elapsed).exp()
}

type TtlFrom<V> = Box<dyn Fn(&V) -> Duration + Send + Sync>;
type FreshnessOf<V> = Box<dyn Fn(&V, Duration) -> Freshness + Send + Sync>;

/// A zero period is switched off.
pub(crate) struct Ages<V> {
    pub(crate) ttl: Duration,
    pub(crate) ttl_from: Option<TtlFrom<V>>,
    pub(crate) jitter: f64,
    pub(crate) serve_stale: Duration,
    pub(crate) stale_if_error: Duration,
    pub(crate) refresh_early: Duration,
    pub(crate) freshness: Option<FreshnessOf<V>>,
    pub(crate) negative_ttl: Option<Duration>,
    pub(crate) negative_serve_stale: Duration,
    pub(crate) seeded: Option<Mutex<fastrand::Rng>>,
}

impl<V> Default for Ages<V> {
    fn default() -> Self {
        Self {
            ttl: Duration::from_secs(600),
            ttl_from: None,
            jitter: 0.0,
            serve_stale: Duration::ZERO,
            stale_if_error: Duration::ZERO,
            refresh_early: Duration::ZERO,
            freshness: None,
            negative_ttl: None,
            negative_serve_stale: Duration::ZERO,
            seeded: None,
        }
    }
}

impl<V> Ages<V> {
    /// The life of what is stored at `now`, within `limit`. `None` if it is not to be stored.
    pub(crate) fn life(
        &self,
        value: Option<&V>,
        ttl: Option<Duration>,
        loaded_at: Timestamp,
        now: Timestamp,
        limit: Option<Life>,
    ) -> Option<Life> {
        let (ttl, aged) = match value {
            Some(value) => (
                ttl.or_else(|| self.ttl_from.as_ref().map(|of| of(value))).unwrap_or(self.ttl),
                self.serve_stale.max(self.stale_if_error),
            ),
            None => (self.negative_ttl?, self.negative_serve_stale),
        };
        let fresh_until = now.after(self.jittered(ttl));
        let life = match limit {
            None => Life::new(loaded_at, fresh_until, fresh_until.after(aged)),
            Some(limit) => {
                let fresh_until = fresh_until.min(limit.fresh_until());
                let expires_at = fresh_until.after(aged).min(limit.expires_at());
                Life::new(loaded_at.min(limit.loaded_at()), fresh_until, expires_at)
            }
        };
        (!ttl.is_zero() && now < life.expires_at()).then_some(life)
    }

    /// Whether a value within its TTL is simply a hit.
    #[inline]
    pub(crate) fn are_plain(&self) -> bool {
        self.freshness.is_none() && !self.refreshes_early()
    }

    #[inline]
    pub(crate) fn age(&self, value: Option<&V>, life: &Life, now: Timestamp) -> Age {
        if self.freshness.is_none() && now < life.fresh_until() {
            return Age::Fresh;
        }
        self.age_in_full(value, life, now)
    }

    #[inline(never)]
    fn age_in_full(&self, value: Option<&V>, life: &Life, now: Timestamp) -> Age {
        if now >= life.expires_at() {
            return Age::Expired;
        }
        if let (Some(freshness), Some(value)) = (&self.freshness, value) {
            return match freshness(value, now.since(life.loaded_at())) {
                Freshness::Fresh => Age::Fresh,
                Freshness::Aged => {
                    Age::Aged { meanwhile: true, on_error: !self.stale_if_error.is_zero() }
                }
                Freshness::Expired => Age::Expired,
            };
        }
        if now < life.fresh_until() {
            return Age::Fresh;
        }
        let over = now.since(life.fresh_until());
        let period = if value.is_some() { self.serve_stale } else { self.negative_serve_stale };
        match (over < period, over < self.stale_if_error) {
            (false, false) => Age::Expired,
            (meanwhile, on_error) => Age::Aged { meanwhile, on_error },
        }
    }

    #[inline]
    pub(crate) fn refreshes_early(&self) -> bool {
        !self.refresh_early.is_zero()
    }

    /// Whether this read of a fresh value is drawn to reload it.
    #[inline]
    pub(crate) fn draws_refresh(&self, life: &Life, now: Timestamp) -> bool {
        self.refreshes_early() && self.draws_in_window(life, now)
    }

    #[inline(never)]
    fn draws_in_window(&self, life: &Life, now: Timestamp) -> bool {
        // A window longer than the entry's life would reload it almost as soon as it is stored.
        let (loaded_at, fresh_until) = (life.loaded_at(), life.fresh_until());
        let window = self.refresh_early.min(fresh_until.since(loaded_at));
        let remaining = fresh_until.since(now);
        remaining < window && self.draw() < refresh_probability(remaining, window)
    }

    fn jittered(&self, ttl: Duration) -> Duration {
        if self.jitter == 0.0 {
            return ttl;
        }
        let cut = Duration::try_from_secs_f64(ttl.as_secs_f64() * self.jitter * self.draw());
        ttl.saturating_sub(cut.unwrap_or_default())
    }

    /// A random number from 0 up to 1.
    pub(super) fn draw(&self) -> f64 {
        self.seeded.as_ref().map_or_else(fastrand::f64, |rng| rng.lock().f64())
    }
}
