//! [`CacheBuilder`]. Each file here gives it one group of options.

// rustdoc shows the groups of options in this order.
mod finish;
mod ages;
mod source;
mod related;
mod audit;
mod loads;
mod storage;
mod operation;
mod guards;
mod batches;

use std::{fmt, sync::Arc, time::Duration};

use cascache_core::{Clock, Hooks};

use crate::{
    cache::Cache,
    engine::{Access, Policy},
    storage::BatchPolicy,
};

/// Sets up a [`Cache`]. Start with [`Cache::builder`], and finish with `in_memory` or
/// [`build`](Self::build).
///
/// Every option has a default. No method panics: the one that finishes the builder checks the
/// options, and returns an error that names any that is wrong.
///
/// ```
/// use std::time::Duration;
///
/// use cascache::Cache;
///
/// let names: Cache<String> = Cache::builder("name")
///     .ttl(Duration::from_secs(300))
///     .load_timeout(Duration::from_secs(2))
///     .in_memory(10_000)?;
/// # Ok::<(), cascache::Error>(())
/// ```
///
/// The options are grouped by task.
///
/// - [Finishing the builder](#finishing-the-builder)
/// - [How long values live](#how-long-values-live)
/// - [Letting the database invalidate](#letting-the-database-invalidate)
/// - [Invalidating related values](#invalidating-related-values)
/// - [Finding forgotten invalidations](#finding-forgotten-invalidations)
/// - [Limiting and sharing loads](#limiting-and-sharing-loads)
/// - [How values are stored](#how-values-are-stored)
/// - [Running and testing a service](#running-and-testing-a-service)
/// - [Rejecting hits](#rejecting-hits)
/// - [Storing a batch as one entry](#storing-a-batch-as-one-entry)
#[must_use = "finish the builder with build or in_memory"]
pub struct CacheBuilder<V> {
    namespace: String,
    policy: Policy<V>,
    derives_from: Vec<Access>,
    batches: BatchPolicy,
    schema: u32,
    max_value_size: usize,
    reservation_ttl: Option<Duration>,
    near_cache: Option<usize>,
    hooks: Option<Arc<dyn Hooks>>,
    clock: Option<Arc<dyn Clock>>,
}

/// # Making a cache
impl<V: Clone + Send + Sync + 'static> Cache<V> {
    /// Starts to build a cache called `namespace`, which may be any text of 1 to 1,024 bytes.
    ///
    /// Caches that have the same namespace on the same store are replicas: they share their entries
    /// and their invalidations.
    pub fn builder(namespace: impl Into<String>) -> CacheBuilder<V> {
        CacheBuilder {
            namespace: namespace.into(),
            policy: Policy::default(),
            derives_from: Vec::new(),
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

impl<V> fmt::Debug for CacheBuilder<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CacheBuilder").field("namespace", &self.namespace).finish_non_exhaustive()
    }
}
