//! From the replicas' logs of one turn to its figures.

use cascache_benches::statistics::quantile;
use cascache_testkit::{Floor, Ledger};

use crate::protocol::{LEAD_IN_MILLIS, Log, Order, Served, Sighting};

/// The highest p99 at which a rate counts as sustained.
const SUSTAINED_P99_NANOS: f64 = 50e6;

/// What reads are owed, by two rules.
#[derive(Default)]
pub(crate) struct Ledgers {
    /// A version binds once its write has returned, invalidation and all.
    returned: Ledger,
    /// A version binds once the database has shown any replica that it is committed.
    committed: Ledger,
}

/// One contender's turn. Latencies are in nanoseconds, over reads and writes together, and leave
/// out the lead-in. The counts include it.
pub(crate) struct Turn {
    pub(crate) achieved: f64,
    pub(crate) p50: f64,
    pub(crate) p95: f64,
    pub(crate) p99: f64,
    pub(crate) max: f64,
    pub(crate) write_p50: f64,
    pub(crate) queries: usize,
    /// Requests that were shed or gave an error.
    pub(crate) failed: usize,
    pub(crate) stale_after_write: usize,
    pub(crate) stale_after_commit: usize,
}

impl Turn {
    pub(crate) fn of(order: &Order, logs: &[Log], ledgers: &mut Ledgers) -> Self {
        let reads = || logs.iter().flat_map(|log| &log.reads);
        let writes = || logs.iter().flat_map(|log| &log.writes);
        let returned = writes().map(|write| &write.sighting);
        let committed = logs.iter().flat_map(|log| &log.commits);

        let latency = |served: &Served| served.nanos.map(|nanos| nanos as f64);
        let mut all: Vec<_> = reads().chain(writes()).filter_map(latency).collect();
        let [p50, p95, p99, max] = [0.5, 0.95, 0.99, 1.0].map(|share| quantile(&mut all, share));
        let seconds = logs.iter().map(|log| (log.finished - order.start) as f64 / 1e9);
        let offered = (LEAD_IN_MILLIS + order.load.millis) as f64 / 1e3;
        Self {
            achieved: reads().chain(writes()).count() as f64 / seconds.fold(offered, f64::max),
            p50,
            p95,
            p99,
            max,
            write_p50: quantile(&mut writes().filter_map(latency).collect::<Vec<_>>(), 0.5),
            queries: logs.iter().map(|log| log.queries).sum(),
            failed: logs.iter().map(|log| log.shed + log.errors).sum(),
            stale_after_write: count_stale(&mut ledgers.returned, order, returned, reads()),
            stale_after_commit: count_stale(&mut ledgers.committed, order, committed, reads()),
        }
    }

    pub(crate) fn is_sustained(&self) -> bool {
        self.failed == 0 && self.p99 <= SUSTAINED_P99_NANOS
    }
}

fn count_stale<'a>(
    ledger: &mut Ledger,
    order: &Order,
    binding: impl Iterator<Item = &'a Sighting>,
    reads: impl Iterator<Item = &'a Served>,
) -> usize {
    ledger.forget_before(order.start);
    for &Sighting { id, version, at } in binding {
        ledger.raise(id as usize, Floor { version: version.into(), since: at });
    }
    let broken = |it: Sighting| ledger.broken_by(it.id as usize, it.version.into(), it.at);
    reads.filter_map(|read| broken(read.sighting)).count()
}
