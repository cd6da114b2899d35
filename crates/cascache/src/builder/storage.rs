//! Options for how values are stored.

use std::time::Duration;

use super::CacheBuilder;

/// # How values are stored
impl<V: Clone + Send + Sync + 'static> CacheBuilder<V> {
    /// Adds a *near cache*, which keeps up to `entries` decoded values in this process as well as
    /// in the store. Default: none.
    ///
    /// It never serves an invalidated value either. By default, each hit asks the store whether the
    /// entry is still valid. If the store grants this process a *lease*, a hit needs no network,
    /// and each invalidation waits until this process has dropped its copy.
    #[cfg(feature = "quickcache")]
    pub fn near_cache(mut self, entries: usize) -> Self {
        self.near_cache = Some(entries);
        self
    }

    /// Sets a version number for the encoded form of `V`. Raise it when the new code must not
    /// decode what the old code stored. Default: 0.
    ///
    /// An entry that was stored under another number is a miss. Invalidations apply whatever the
    /// number, so old and new code invalidate each other during a rolling deploy.
    pub fn schema(mut self, schema: u32) -> Self {
        self.schema = schema;
        self
    }

    /// Sets the size of the largest encoded value to store, in bytes. A larger value is returned to
    /// its callers, but not cached. Default: 64 MiB.
    pub fn max_value_size(mut self, bytes: usize) -> Self {
        self.max_value_size = bytes;
        self
    }

    /// Computes the weight of each value, for storage whose capacity is a total weight. A cost of 0
    /// counts as 1. Default: the size of the encoded entry.
    ///
    /// Under `in_memory_weighted`, a cached absence weighs 256 plus the length of its key, but no
    /// more than 1/4,096 of the capacity.
    #[doc(alias("weigher", "with_weighter"))]
    pub fn cost(mut self, cost: impl Fn(&str, &V) -> u64 + Send + Sync + 'static) -> Self {
        self.policy.cost = Some(Box::new(cost));
        self
    }

    /// Sets how long the store keeps a key's fence while its value is being loaded. The result of a
    /// load that takes longer is not cached. Default: 2 minutes, or a minute more than
    /// `load_timeout` if that is longer.
    pub fn reservation_ttl(mut self, ttl: Duration) -> Self {
        self.reservation_ttl = Some(ttl);
        self
    }
}
