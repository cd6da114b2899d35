//! Options for running and testing a service.

use std::sync::Arc;

use cascache_core::{Clock, Hooks};
use parking_lot::Mutex;

use super::CacheBuilder;

/// # Running and testing a service
impl<V: Clone + Send + Sync + 'static> CacheBuilder<V> {
    /// Sends the cache's [events](crate::event) to `hooks`, which replace any that were set before.
    /// Default: none.
    #[doc(alias("eviction_listener", "async_eviction_listener"))]
    pub fn hooks(mut self, hooks: impl Hooks) -> Self {
        self.hooks = Some(Arc::new(hooks));
        self
    }

    /// Switches caching off. Every read misses, every call that has a loader runs it, and every
    /// write returns [`WriteOutcome::Disabled`](crate::WriteOutcome::Disabled).
    ///
    /// Invalidations still reach the store, so the replicas that do cache stay correct.
    pub fn disabled(self) -> Self {
        self.disabled_if(true)
    }

    /// Like [`disabled`](Self::disabled), but only if the argument is `true`.
    pub fn disabled_if(mut self, disabled: bool) -> Self {
        self.policy.disabled = disabled;
        self
    }

    /// Sets how many failed invalidations this process remembers in order to retry them. Default:
    /// 100,000.
    ///
    /// If more fail, it stops using the cache until it has managed to clear the whole namespace.
    pub fn max_pending_invalidations(mut self, keys: usize) -> Self {
        self.policy.max_pending_invalidations = keys;
        self
    }

    /// Sets the clock that measures the age of entries and the length of leases. Timeouts and
    /// retries still use tokio's timers. Default: the system's clock.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.clock = Some(Arc::new(clock));
        self
    }

    /// Seeds the random choices of [`ttl_jitter`](Self::ttl_jitter) and
    /// [`refresh_early`](Self::refresh_early), so that a test is repeatable. Fences stay random.
    pub fn seed(mut self, seed: u64) -> Self {
        self.policy.ages.seeded = Some(Mutex::new(fastrand::Rng::with_seed(seed)));
        self
    }
}
