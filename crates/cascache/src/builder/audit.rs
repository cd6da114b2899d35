//! Checking hits against their source.

use super::CacheBuilder;
use crate::engine::Audit;

/// Checking that hits are true.
impl<V: Clone + PartialEq + Send + Sync + 'static> CacheBuilder<V> {
    /// Runs the caller's loader on this share of the fresh hits of loading calls, and compares the
    /// values. It finds a forgotten table or a missing `invalidate`: pass 1.0 in your tests, and
    /// perhaps 0.001 in production. Default: no audits.
    ///
    /// The caller waits for its loader, and then gets the hit, even if the loader fails or panics. A
    /// batch's loader is called once more for this. If the comparison panics, so does the call.
    ///
    /// A difference is judged in the background. It is a failure only if the entry has still not been
    /// invalidated after 2 seconds and a successful `sync` of every source. The key is then
    /// invalidated, with an `audit_failed` event, and [`Stats::audit_failures`](crate::Stats) rises.
    /// So loaders must give equal values for equal rows.
    pub fn audit_hits(mut self, fraction: f64) -> Self {
        self.policy.audit = (fraction != 0.0).then(|| Audit::new(fraction, V::eq));
        self
    }
}
