//! Options that protect the source.

use std::time::Duration;

use cascache_core::Error;

use super::CacheBuilder;
use crate::engine::HeldErrors;

/// # Limiting and sharing loads
///
/// By default, the callers in one process that miss the same key share one load.
impl<V: Clone + Send + Sync + 'static> CacheBuilder<V> {
    /// Cancels a load that runs for longer than `timeout`. Its callers get
    /// [`ErrorKind::LoadTimeout`](crate::ErrorKind::LoadTimeout). Default: no limit.
    ///
    /// If the time runs out while the loaded value is being stored, the callers get the value and
    /// the write goes on in the background.
    pub fn load_timeout(mut self, timeout: Duration) -> Self {
        self.policy.loads.timeout = Some(timeout);
        self
    }

    /// Runs at most `loads` loaders at once, and queues the rest in order. A batch counts as one
    /// load. Default: no limit.
    ///
    /// To avoid deadlock, two kinds of load skip the queue: one that starts inside a loader of this
    /// cache, and one that a running loader is waiting for. A loader that hangs keeps its place, so
    /// set [`load_timeout`](Self::load_timeout) too.
    pub fn max_concurrent_loads(mut self, loads: usize) -> Self {
        self.policy.loads.concurrent = Some(loads);
        self
    }

    /// Sets whether callers that miss the same key at the same time share one load. Default:
    /// `true`.
    pub fn share_loads(mut self, share: bool) -> Self {
        self.policy.loads.unshared = !share;
        self
    }

    /// Sets how long callers wait for a shared load before one of them starts its own. Default: 5
    /// seconds, or a second more than `load_timeout`.
    ///
    /// The wait doubles each time that this happens, and all the callers take the first result.
    pub fn takeover_after(mut self, patience: Duration) -> Self {
        self.policy.loads.takeover_after = Some(patience);
        self
    }

    /// Lets up to `loads` callers load the same key at once. Further callers take the first result,
    /// so one slow load does not delay them. Default: 1.
    pub fn loads_per_key(mut self, loads: usize) -> Self {
        self.policy.loads.per_key = Some(loads);
        self
    }

    /// Lets one replica load a key while the others wait for its value. After `max_wait` they load
    /// it themselves. Default: off.
    ///
    /// Each miss then costs three more round trips to the store, one of them in the background.
    pub fn share_across_replicas(mut self, max_wait: Duration) -> Self {
        self.policy.loads.across_replicas = Some(max_wait);
        self
    }

    /// Remembers a loader's error for `period`, if `chosen` returns `true` for it. Until then,
    /// calls for that key get the same error and do not load. Default: no error is held.
    ///
    /// Each process holds its own errors, up to 10,000 of them. It forgets one as soon as the key,
    /// or a cached value that the loader read, is invalidated. While the store is down, only this
    /// process's invalidations have that effect, and errors are not held for loaders that read the
    /// cache.
    pub fn hold_errors(
        mut self,
        period: Duration,
        chosen: impl Fn(&Error) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.policy.loads.held_errors = Some(HeldErrors::new(period, chosen));
        self
    }
}
