//! Checking hits against their source.

use super::CacheBuilder;
use crate::engine::Audit;

/// # Finding forgotten invalidations
impl<V: Clone + PartialEq + Send + Sync + 'static> CacheBuilder<V> {
    /// Runs the caller's loader on a share of the fresh hits, and compares its result with the
    /// cached value. This finds a forgotten table or a missing `invalidate`. Pass 1.0 in your
    /// tests, and perhaps 0.001 in production. Default: no audits.
    ///
    /// The caller waits for its loader and then gets the cached value, even if the loader fails or
    /// panics. A batch's loader is called one more time for the audit. If comparing the values
    /// panics, so does the call.
    ///
    /// The values may differ only because an invalidation is on its way. So the cache waits 2
    /// seconds in the background, and has every source catch up. If the entry has still not been
    /// invalidated, the audit has failed: the cache invalidates the key, raises an `audit_failed`
    /// event, and counts it in [`Stats::audit_failures`](crate::Stats::audit_failures).
    ///
    /// Your loaders must return equal values for equal rows, or the audit raises false alarms.
    pub fn audit_hits(mut self, fraction: f64) -> Self {
        self.policy.audit = (fraction != 0.0).then(|| Audit::new(fraction, V::eq));
        self
    }
}
