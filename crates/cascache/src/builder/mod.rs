//! [`CacheBuilder`]. Each file here gives it one group of options.

mod ages;
mod audit;
mod batches;
mod finish;
mod loads;
mod source;
mod tags;

use std::{fmt, sync::Arc, time::Duration};

use cascache_core::{Clock, Hooks, source::Source};

use crate::{
    cache::Cache,
    engine::{InputCache, Policy},
    storage::BatchPolicy,
};

/// Sets up a [`Cache`]. The options are checked when it is finished with
/// [`build`](Self::build) or `in_memory`; nothing here panics.
#[must_use = "finish the builder with build or in_memory"]
pub struct CacheBuilder<V> {
    namespace: String,
    policy: Policy<V>,
    derives_from: Vec<InputCache>,
    sources: Vec<Arc<dyn Source>>,
    batches: BatchPolicy,
    schema: u32,
    max_value_size: usize,
    reservation_ttl: Option<Duration>,
    near_cache: Option<usize>,
    hooks: Option<Arc<dyn Hooks>>,
    clock: Option<Arc<dyn Clock>>,
}

impl<V: Clone + Send + Sync + 'static> Cache<V> {
    /// Starts a cache called `namespace`: any text of 1 to 1,024 bytes.
    ///
    /// Caches with one namespace on one store are replicas of each other.
    pub fn builder(namespace: impl Into<String>) -> CacheBuilder<V> {
        CacheBuilder {
            namespace: namespace.into(),
            policy: Policy::default(),
            derives_from: Vec::new(),
            sources: Vec::new(),
            batches: BatchPolicy::default(),
            schema: 0,
            max_value_size: cascache_core::limits::DEFAULT_MAX_VALUE_SIZE,
            reservation_ttl: None,
            near_cache: None,
            hooks: None,
            clock: None,
        }
    }
}

/// Storage and observation.
impl<V: Clone + Send + Sync + 'static> CacheBuilder<V> {
    /// Numbers the shape of `V`. Raise it when old bytes must no longer be decoded. Default: 0.
    ///
    /// An entry of another schema is a miss. Schemas share their fences, so old and new code
    /// invalidate each other during a rolling deploy.
    pub fn schema(mut self, schema: u32) -> Self {
        self.schema = schema;
        self
    }

    /// Lets this cache's values be built from those of `input`, and of all that it derives from. A
    /// value then ends with each entry that its loader read there, on every replica.
    ///
    /// Reads of this same cache need no declaration. Every replica that reads this cache needs the
    /// same ones, or it misses on the others' entries. A cache with shared fences cannot derive
    /// from one whose fences are local.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), cascache::Error> {
    /// use cascache::Cache;
    ///
    /// let names: Cache<String> = Cache::builder("name").in_memory(100)?;
    /// let pages: Cache<String> = Cache::builder("page").derives_from(&names).in_memory(100)?;
    /// let name = || names.get_or_load("7", async || std::io::Result::Ok("Ada".to_owned()));
    /// pages.get_or_load("home", async || name().await.map(|it| format!("<p>{it}</p>"))).await?;
    ///
    /// names.invalidate("7").await?;
    /// assert_eq!(pages.get("home").await?, None);
    /// # Ok(())
    /// # }
    /// ```
    pub fn derives_from<I, K: ?Sized>(mut self, input: &Cache<I, K>) -> Self {
        self.derives_from.extend_from_slice(input.engine.inputs.caches());
        self.policy.digest = self.policy.digest.wrapping_add(input.engine.digest());
        self
    }

    /// Weighs a key's value, for storage that is bounded by weight. A cost of 0 counts as 1.
    /// Default: the size of the encoded entry.
    ///
    /// Under `in_memory_weighted` an absence weighs 256 more than the length of its key, or a
    /// 4,096th of the total if that is less.
    #[doc(alias("weigher", "with_weighter"))]
    pub fn cost(mut self, cost: impl Fn(&str, &V) -> u64 + Send + Sync + 'static) -> Self {
        self.policy.cost = Some(Box::new(cost));
        self
    }

    /// The largest encoded value to store, in bytes. A larger one that was loaded still reaches
    /// its callers. Default: 64 MiB.
    pub fn max_value_size(mut self, bytes: usize) -> Self {
        self.max_value_size = bytes;
        self
    }

    /// Keeps up to `entries` decoded values in this process, above the store. Default: none.
    ///
    /// The guarantee still holds. Each hit checks its fence in the store, unless the store grants
    /// leases: then a hit touches no network, and invalidations wait for this replica instead.
    #[cfg(feature = "quickcache")]
    pub fn near_cache(mut self, entries: usize) -> Self {
        self.near_cache = Some(entries);
        self
    }

    /// How long a store keeps a fence that has no value yet. A load that takes longer is not
    /// cached. Default: 2 minutes, or a minute more than `load_timeout`.
    pub fn reservation_ttl(mut self, ttl: Duration) -> Self {
        self.reservation_ttl = Some(ttl);
        self
    }

    /// The most failed invalidations to remember one by one. Past it, this process bypasses the
    /// whole namespace until it has cleared it. Default: 100,000.
    pub fn max_pending_invalidations(mut self, keys: usize) -> Self {
        self.policy.max_pending_invalidations = keys;
        self
    }

    /// Switches caching off: reads miss, loading calls load, and writes give
    /// [`WriteOutcome::Disabled`](crate::WriteOutcome::Disabled).
    ///
    /// Invalidations still reach the store, so replicas that cache stay correct.
    pub fn disabled(self) -> Self {
        self.disabled_if(true)
    }

    /// [`disabled`](Self::disabled), if a setting says so.
    pub fn disabled_if(mut self, disabled: bool) -> Self {
        self.policy.disabled = disabled;
        self
    }

    /// Sends events to `hooks`, in place of any set before. Default: none, at no cost.
    #[doc(alias("eviction_listener", "async_eviction_listener"))]
    pub fn hooks(mut self, hooks: impl Hooks) -> Self {
        self.hooks = Some(Arc::new(hooks));
        self
    }

    /// Ages entries and counts leases by `clock`. Timeouts and pauses use tokio's timers.
    /// Default: the system's clock.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.clock = Some(Arc::new(clock));
        self
    }
}

impl<V> fmt::Debug for CacheBuilder<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheBuilder").field("namespace", &self.namespace).finish_non_exhaustive()
    }
}
