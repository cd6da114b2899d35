//! Checks the options and picks the storage.

use std::{mem::take, sync::Arc, time::Duration};

use cascache_core::{Codec, Error, Namespace, Store};
#[cfg(feature = "quickcache")]
use cascache_quickcache::Capacity;

use super::CacheBuilder;
#[cfg(feature = "quickcache")]
use crate::storage::{Memory, Near};
use crate::{
    cache::Cache,
    engine::Engine,
    observer::Observer,
    storage::{Frames, Shared, Storage},
    time::Time,
};

const DEFAULT_RESERVATION_TTL: Duration = Duration::from_secs(120);
const RESERVATION_ALLOWANCE: Duration = Duration::from_secs(60);

/// # Finishing the builder
///
/// These choose where the values are kept. Each fails with
/// [`ErrorKind::Config`](crate::ErrorKind::Config) if an option is unusable.
impl<V: Clone + Send + Sync + 'static> CacheBuilder<V> {
    /// Makes a cache that keeps up to `entries` values in this process. It needs no codec and no
    /// server.
    ///
    /// Its invalidations reach its clones, but no other process.
    #[cfg(feature = "quickcache")]
    #[doc(alias("max_capacity", "with_size", "SizedCache", "TimedCache"))]
    pub fn in_memory(self, entries: usize) -> Result<Cache<V>, Error> {
        positive(entries == 0, "in_memory's capacity")?;
        self.finish_in_memory(Capacity::Entries(entries))
    }

    /// Like [`in_memory`](Self::in_memory), but limits the total [`cost`](Self::cost) of the values
    /// in place of their number.
    ///
    /// A value that costs up to 3% of the total always fits. A heavier one may not be cached.
    #[cfg(feature = "quickcache")]
    pub fn in_memory_weighted(self, total_cost: u64) -> Result<Cache<V>, Error> {
        positive(total_cost == 0, "in_memory_weighted's total cost")?;
        if self.policy.cost.is_none() {
            return Err(Error::config("in_memory_weighted cannot weigh values: call cost first"));
        }
        self.finish_in_memory(Capacity::Weight(total_cost))
    }

    /// Makes a cache that keeps its values in `store`, encoded by `codec`.
    ///
    /// Its invalidations reach every replica that shares the store's fences, such as every process
    /// that uses the same Redis.
    pub fn build(self, store: impl Store, codec: impl Codec<V>) -> Result<Cache<V>, Error> {
        let observer = self.check(false)?;
        let schema = self.schema.wrapping_add(self.policy.digest);
        let frames = Frames::new(codec, schema, self.max_value_size);
        let slowest_load = self.policy.loads.timeout.unwrap_or_default();
        let reservation_ttl = self.reservation_ttl.unwrap_or_else(|| {
            DEFAULT_RESERVATION_TTL.max(slowest_load.saturating_add(RESERVATION_ALLOWANCE))
        });
        let shared = Shared::new(store, frames, self.batches, reservation_ttl, observer.clone())?;
        #[cfg(feature = "quickcache")]
        if let Some(entries) = self.near_cache {
            return self.finish(Near::new(shared, entries), observer);
        }
        self.finish(shared, observer)
    }

    #[cfg(feature = "quickcache")]
    fn finish_in_memory(self, capacity: Capacity) -> Result<Cache<V>, Error> {
        if self.near_cache.is_some() {
            return Err(Error::config(
                "near_cache sits above a store: call build, or leave it out",
            ));
        }
        let observer = self.check(true)?;
        self.finish(Memory::new(capacity, observer.clone()), observer)
    }

    fn finish(self, storage: impl Storage<V>, observer: Arc<Observer>) -> Result<Cache<V>, Error> {
        let mut engine = Engine::new(Arc::new(storage), self.policy, self.derives_from, observer)?;
        let (sources, engine) = (take(&mut engine.policy.sources), Arc::new(engine));
        engine.follow(&sources)?;
        Ok(Cache::over(engine))
    }

    /// Checks the options that every storage shares.
    fn check(&self, is_in_memory: bool) -> Result<Arc<Observer>, Error> {
        let namespace = Namespace::new(&self.namespace)?;
        let (ages, loads) = (&self.policy.ages, &self.policy.loads);
        if ages.ttl.is_zero() {
            return Err(Error::config("ttl is zero: pass a positive duration, or call disabled()"));
        }
        let durations = [
            ("batch_ttl", self.batches.ttl),
            ("negative_ttl", ages.negative_ttl),
            ("reservation_ttl", self.reservation_ttl),
            ("load_timeout", loads.timeout),
            ("takeover_after", loads.takeover_after),
            ("share_across_replicas", loads.across_replicas),
            ("hold_errors", loads.held_errors.as_ref().map(|held| held.period)),
        ];
        for (name, duration) in durations {
            positive(duration == Some(Duration::ZERO), name)?;
        }
        let counts = [
            ("loads_per_key", loads.per_key),
            ("max_concurrent_loads", loads.concurrent),
            ("max_value_size", Some(self.max_value_size)),
            ("near_cache", self.near_cache),
        ];
        for (name, count) in counts {
            positive(count == Some(0), name)?;
        }
        if !(0.0..1.0).contains(&ages.jitter) {
            let message = format!("ttl_jitter is {}: pass at least 0 and less than 1", ages.jitter);
            return Err(Error::config(message));
        }
        if let Some(fraction) = self.policy.audit.as_ref().map(|audit| audit.fraction)
            && !(0.0..=1.0).contains(&fraction)
        {
            return Err(Error::config(format!(
                "audit_hits is {fraction}: pass a share from 0 to 1"
            )));
        }
        if ages.negative_ttl.is_none() && !ages.negative_serve_stale.is_zero() {
            return Err(Error::config(
                "negative_serve_stale has no absence to serve: set negative_ttl",
            ));
        }
        let time = Time::new(self.clock.clone(), is_in_memory);
        Ok(Arc::new(Observer::new(namespace, time, self.hooks.clone())))
    }
}

fn positive(is_zero: bool, option: &str) -> Result<(), Error> {
    match is_zero {
        true => Err(Error::config(format!("{option} is zero: pass a positive amount"))),
        false => Ok(()),
    }
}
