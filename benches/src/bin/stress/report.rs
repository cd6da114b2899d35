//! From the replicas' logs to the tables.

use cascache_benches::{
    ledger::Ledger,
    statistics::quantile,
    table::{Table, Target, verdict},
    units::{count, digits, rate, time},
};

use crate::protocol::{Contender, Load, Log, Order, Served};

/// The highest p99 at which a rate counts as sustained.
const SUSTAINED_P99_NANOS: f64 = 50e6;

/// One run of one contender. Latencies are in nanoseconds, over reads and writes together.
pub(crate) struct Outcome {
    achieved: f64,
    p50: f64,
    p95: f64,
    pub(crate) p99: f64,
    max: f64,
    write_p50: f64,
    queries: usize,
    /// Requests that were shed or gave an error.
    pub(crate) failed: usize,
    pub(crate) stale_reads: usize,
}

impl Outcome {
    pub(crate) fn of(order: &Order, logs: &[Log], ledger: &Ledger) -> Self {
        let reads = || logs.iter().flat_map(|log| &log.reads);
        let latency = |served: &Served| served.nanos as f64;
        let mut writes: Vec<_> = logs.iter().flat_map(|log| &log.writes).map(latency).collect();
        let mut all: Vec<_> = reads().map(latency).chain(writes.iter().copied()).collect();
        let [p50, p95, p99, max] = [0.5, 0.95, 0.99, 1.0].map(|share| quantile(&mut all, share));
        let seconds = logs.iter().map(|log| (log.finished - order.start) as f64 / 1e9);
        Self {
            achieved: all.len() as f64 / seconds.fold(order.load.seconds as f64, f64::max),
            p50,
            p95,
            p99,
            max,
            write_p50: quantile(&mut writes, 0.5),
            queries: logs.iter().map(|log| log.queries).sum(),
            failed: logs.iter().map(|log| log.shed + log.errors).sum(),
            stale_reads: reads().filter(|read| ledger.is_stale(read.sighting)).count(),
        }
    }

    pub(crate) fn is_sustained(&self) -> bool {
        self.failed == 0 && self.p99 <= SUSTAINED_P99_NANOS
    }
}

/// Prints each contender's figures, then sets the others against the first.
pub(crate) fn print(load: Load, outcomes: &[(Contender, Outcome)]) {
    let [(baseline, plain), fenced @ ..] = outcomes else { return };
    let delay = load.load_delay.as_millis();
    print!("{} requests a second for {} s", count(load.rate as usize), load.seconds);
    println!(
        "{}.\n",
        if delay > 0 { format!(", with a load delay of {delay} ms") } else { "".into() }
    );

    let mut figures = Table::new(&[
        "contender",
        "achieved",
        "failed",
        "p50",
        "p95",
        "p99",
        "max",
        "writes' p50",
        "source queries",
        "stale reads",
        "0 stale holds",
    ]);
    for (contender, it) in outcomes {
        figures.row(&[
            &contender.name(),
            &rate(it.achieved),
            &count(it.failed),
            &time(it.p50),
            &time(it.p95),
            &time(it.p99),
            &time(it.max),
            &time(it.write_p50),
            &count(it.queries),
            &count(it.stale_reads),
            &if contender == baseline { "" } else { verdict(it.stale_reads == 0) },
        ]);
    }
    println!("{figures}");
    if plain.stale_reads == 0 {
        println!("Cache-aside served no stale read in this run.\n");
    }

    let mut ratios = Table::new(&["work", "against", "ratio", "target", "holds"]);
    for (contender, it) in fenced {
        for (name, ratio) in [("p50", it.p50 / plain.p50), ("p99", it.p99 / plain.p99)] {
            ratios.row(&[
                &format!(
                    "{name}, {}{}",
                    contender.name(),
                    if delay > 0 { ", delayed" } else { "" }
                ),
                &baseline.name(),
                &format!("{}x time", digits(ratio)),
                &Target::AtMost(1.0),
                // A failed request has no latency, so failing more must not pass for speed.
                &verdict(ratio <= 1.0 && it.failed <= plain.failed),
            ]);
        }
    }
    println!("{ratios}");
}
