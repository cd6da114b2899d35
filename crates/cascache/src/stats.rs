//! Counters.

use std::{
    cell::Cell,
    num::NonZeroUsize,
    sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use cascache_core::event::EventKind;
use crossbeam_utils::CachePadded;

/// What a cache and its clones have done since it was built.
///
/// Each key of each read counts once, as a hit or as a miss. A caller that waits for a load has
/// missed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Keys answered from the cache, with a value or a cached absence.
    pub hits: u64,
    /// Hits on a value that was past its TTL.
    pub aged_hits: u64,
    /// Hits that came from the near cache.
    pub near_hits: u64,
    /// Hits on a cached absence.
    pub absence_hits: u64,
    /// Keys that had no usable entry.
    pub misses: u64,
    /// Calls of a loader that returned, timed out or panicked. A batch is one call.
    pub loads: u64,
    /// Keys that loaders were asked for.
    pub loaded_keys: u64,
    /// Loads that failed, timed out or panicked.
    pub load_errors: u64,
    /// Keys answered by another caller's load.
    pub shared_loads: u64,
    /// Keys that are being loaded now by a load that other callers can share.
    pub loads_in_flight: u64,
    /// Values and absences stored.
    pub stored: u64,
    /// Values that were not stored because their key was invalidated first.
    pub refused_writes: u64,
    /// Values that were not stored because they could not be encoded, were too large, or were
    /// declined by the store.
    pub rejected_writes: u64,
    /// Loaded values that were not stored because they could have missed an invalidation. Each
    /// raises an `uncached` event that gives the reason.
    pub uncached: u64,
    /// The entries that `in_memory` or the near cache holds now. Expired ones count until they
    /// have been freed.
    pub entries: u64,
    /// The total [cost](crate::CacheBuilder::cost) of those entries under `in_memory_weighted`.
    /// Otherwise it equals `entries`.
    pub weight: u64,
    /// Entries that `in_memory` or the near cache dropped to make room for others.
    pub evictions: u64,
    /// Entries and batch entries that a read found unusable, and removed.
    pub healed: u64,
    /// Hits that a read guard rejected.
    pub vetoes: u64,
    /// Hits that were [audited](crate::CacheBuilder::audit_hits): loaded again and compared.
    pub audits: u64,
    /// Audits that found a different value, with no invalidation to explain it.
    pub audit_failures: u64,
    /// Keys whose audit found a different value, and is waiting to see whether an invalidation
    /// follows.
    pub pending_audits: u64,
    /// Failed store calls, not counting invalidations.
    pub store_errors: u64,
    /// Keys, tags and whole namespaces invalidated.
    pub invalidations: u64,
    /// Calls that failed to invalidate.
    pub failed_invalidations: u64,
    /// Keys, tags and whole namespaces whose invalidation is being retried now.
    pub pending_invalidations: u64,
    /// Times that the near cache gained or regained its lease.
    pub leases_gained: u64,
    /// Times that the near cache's lease ran out.
    pub leases_lost: u64,
    /// Invalidations that waited for near caches to drop their copies.
    pub lease_waits: u64,
    /// The total time of those waits.
    pub lease_wait_time: Duration,
    /// Those waits in which a near cache did not answer, so that the call had to wait for its lease
    /// to run out.
    pub lapsed_lease_waits: u64,
    /// Calls on a strict cache that waited for a pass, which is one check of the database for
    /// changes. A batch is one call.
    pub pass_waits: u64,
    /// The total time of those waits.
    pub pass_wait_time: Duration,
    /// Those waits that ended in a miss, because the pass failed or took too long.
    pub failed_pass_waits: u64,
    /// The passes that served the waits that did not fail. Many calls can share one pass.
    pub passes: u64,
    /// How long ago the last complete pass began, or `None` if there has been none. With several
    /// sources it is the longest such time.
    pub pass_age: Option<Duration>,
}

impl Stats {
    /// The share of keys that were hits, from 0 to 1. It is 0 before the first read.
    pub fn hit_ratio(&self) -> f64 {
        self.hits as f64 / (self.hits + self.misses).max(1) as f64
    }

    /// The average number of callers that each loaded key has served. It is 1 if no load was
    /// shared, and 0 before the first load.
    pub fn callers_per_load(&self) -> f64 {
        (self.loaded_keys + self.shared_loads) as f64 / self.loaded_keys.max(1) as f64
    }
}

/// What a storage holds in process memory.
#[derive(Clone, Copy, Default)]
pub(crate) struct Usage {
    pub(crate) entries: u64,
    pub(crate) weight: u64,
    pub(crate) evictions: u64,
}

/// Declares the counters. Those after the `;` are reported as they are, under the same name.
macro_rules! counters {
    ($($other:ident),*; $($name:ident),*) => {
        /// The counters that one group of threads writes. A hit touches exactly one of them.
        #[derive(Default)]
        pub(crate) struct Shard {
            $(pub(crate) $other: AtomicU64,)*
            $(pub(crate) $name: AtomicU64,)*
        }

        impl Counters {
            fn sums(&self) -> Stats {
                Stats { $($name: self.sum(|shard| &shard.$name),)* ..Stats::default() }
            }
        }
    };
}

counters! {
    fresh_hits, lease_wait_micros, pass_wait_micros;
    near_hits, aged_hits, absence_hits, misses, loads, loaded_keys, uncached, load_errors,
    shared_loads, stored, refused_writes, rejected_writes, healed, vetoes, audits, audit_failures,
    store_errors, invalidations, failed_invalidations, leases_gained, leases_lost, lease_waits,
    lapsed_lease_waits, pass_waits, failed_pass_waits, passes
}

/// Counters sharded by thread, so that hits on different cores share no cache line.
pub(crate) struct Counters(Box<[CachePadded<Shard>]>);

impl Counters {
    pub(crate) fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let shards = (4 * cores).next_power_of_two().min(64);
        Self((0..shards).map(|_| CachePadded::default()).collect())
    }

    #[inline(always)]
    pub(crate) fn add(&self, counter: impl FnOnce(&Shard) -> &AtomicU64, amount: u64) {
        counter(self.shard()).fetch_add(amount, Relaxed);
    }

    /// Inlined, so that only the event's own arm is left. A fresh hit is counted without an event.
    #[inline(always)]
    pub(crate) fn count(&self, event: &EventKind) {
        let add = |counter: &AtomicU64, amount: u64| _ = counter.fetch_add(amount, Relaxed);
        match event {
            EventKind::Hit { aged: true, .. } => add(&self.shard().aged_hits, 1),
            EventKind::Miss => add(&self.shard().misses, 1),
            EventKind::Load { error, keys, .. } => {
                add(&self.shard().loaded_keys, *keys as u64);
                add(&self.shard().loads, 1);
                add(&self.shard().load_errors, error.is_some().into());
            }
            EventKind::LoadShared => add(&self.shard().shared_loads, 1),
            EventKind::Stored => add(&self.shard().stored, 1),
            EventKind::WriteRefused => add(&self.shard().refused_writes, 1),
            EventKind::WriteRejected { .. } => add(&self.shard().rejected_writes, 1),
            EventKind::Healed { .. } | EventKind::BatchDropped { .. } => {
                add(&self.shard().healed, 1)
            }
            EventKind::Uncached { .. } => add(&self.shard().uncached, 1),
            EventKind::Vetoed { .. } => add(&self.shard().vetoes, 1),
            EventKind::Audited => add(&self.shard().audits, 1),
            EventKind::AuditFailed => add(&self.shard().audit_failures, 1),
            EventKind::StoreError { .. } => add(&self.shard().store_errors, 1),
            EventKind::Invalidated { keys, .. } => add(&self.shard().invalidations, *keys as u64),
            EventKind::InvalidateFailed { .. } => add(&self.shard().failed_invalidations, 1),
            EventKind::LeaseGained { .. } => add(&self.shard().leases_gained, 1),
            EventKind::LeaseLost { .. } => add(&self.shard().leases_lost, 1),
            EventKind::InvalidateWaited { duration, lapsed, .. } => {
                add(&self.shard().lease_waits, 1);
                add(&self.shard().lease_wait_micros, duration.as_micros() as u64);
                add(&self.shard().lapsed_lease_waits, (!lapsed.is_empty()).into());
            }
            _ => {}
        }
    }

    /// The totals. What is in flight or pending is left at zero.
    pub(crate) fn read(&self, Usage { entries, weight, evictions }: Usage) -> Stats {
        let sums = self.sums();
        Stats {
            hits: self.sum(|shard| &shard.fresh_hits) + sums.aged_hits + sums.near_hits,
            lease_wait_time: Duration::from_micros(self.sum(|shard| &shard.lease_wait_micros)),
            pass_wait_time: Duration::from_micros(self.sum(|shard| &shard.pass_wait_micros)),
            entries,
            weight,
            evictions,
            ..sums
        }
    }

    fn sum(&self, counter: fn(&Shard) -> &AtomicU64) -> u64 {
        self.0.iter().map(|shard| counter(shard).load(Relaxed)).sum()
    }

    #[inline]
    fn shard(&self) -> &Shard {
        &self.0[thread_number() & (self.0.len() - 1)]
    }
}

thread_local!(static NUMBER: Cell<usize> = const { Cell::new(0) });

#[inline]
fn thread_number() -> usize {
    match NUMBER.get() {
        0 => number_this_thread(),
        number => number,
    }
}

#[cold]
fn number_this_thread() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(1);
    NUMBER.set(NEXT.fetch_add(1, Relaxed));
    NUMBER.get()
}
