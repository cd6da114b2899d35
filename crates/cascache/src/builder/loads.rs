//! Options that protect the source.

use std::time::Duration;

use cascache_core::Error;

use super::CacheBuilder;

/// Loads.
impl<V: Clone + Send + Sync + 'static> CacheBuilder<V> {
    /// Drops a load that runs longer than `timeout`. Its callers get
    /// [`ErrorKind::LoadTimeout`](crate::ErrorKind::LoadTimeout). A value whose write to the store
    /// runs past it is returned, and the write goes on in the background. Default: no limit.
    pub fn load_timeout(mut self, timeout: Duration) -> Self {
        self.policy.loads.timeout = Some(timeout);
        self
    }

    /// How long callers wait for another's load before one of them starts its own. The time
    /// doubles with each takeover, and the first result serves them all.
    /// Default: 5 seconds, or a second more than `load_timeout`.
    pub fn takeover_after(mut self, patience: Duration) -> Self {
        self.policy.loads.takeover_after = Some(patience);
        self
    }

    /// Whether concurrent callers that miss one key share a load. Default: `true`.
    pub fn share_loads(mut self, share: bool) -> Self {
        self.policy.loads.unshared = !share;
        self
    }

    /// Lets up to `loads` callers load one key at once. Later callers take the first result, which
    /// hides a slow load. Default: 1.
    pub fn loads_per_key(mut self, loads: usize) -> Self {
        self.policy.loads.per_key = Some(loads);
        self
    }

    /// Runs at most `loads` loaders at once; the rest wait their turn in order. A batch is one
    /// load. A load inside a loader of this cache takes no turn, and neither does one that the
    /// holder of a turn is waiting for. Default: no limit.
    ///
    /// A stuck load keeps its turn, so set [`load_timeout`](Self::load_timeout) too.
    pub fn max_concurrent_loads(mut self, loads: usize) -> Self {
        self.policy.loads.concurrent = Some(loads);
        self
    }

    /// Lets one replica load a key while the others wait up to `max_wait` for its value, and then
    /// load for themselves. It costs each fill three more round trips, one of them in the
    /// background. Default: off.
    pub fn share_across_replicas(mut self, max_wait: Duration) -> Self {
        self.policy.loads.across_replicas = Some(max_wait);
        self
    }

    /// Repeats a load's error for `period` instead of loading again, if `chosen` says so.
    /// Invalidating the key, or one that its loader read, ends that at once. With the store down
    /// only this process's invalidation does, and a loader that read the cache has no error held.
    /// Up to 10,000 errors are held, in this process alone. Default: none.
    pub fn hold_errors(
        mut self,
        period: Duration,
        chosen: impl Fn(&Error) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.policy.loads.hold_errors(period, chosen);
        self
    }
}
