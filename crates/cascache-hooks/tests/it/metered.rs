//! What reaches a metrics recorder.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use cascache_core::event::EventKind;
use cascache_hooks::MetricsHooks;
use metrics::{
    Counter, CounterFn, Gauge, Histogram, HistogramFn, Key, KeyName, Metadata, Recorder,
    SharedString, Unit,
};
use parking_lot::Mutex;

use crate::fixtures::{KEY, documented, emit, every_kind};

/// Sums what is recorded for each series.
#[derive(Default)]
struct Sums {
    series: Mutex<BTreeMap<Key, Arc<Sum>>>,
    described: Mutex<BTreeSet<String>>,
}

#[derive(Default)]
struct Sum(Mutex<f64>);

impl CounterFn for Sum {
    fn increment(&self, by: u64) {
        self.record(by as f64);
    }

    fn absolute(&self, _: u64) {
        panic!("counters only go up");
    }
}

impl HistogramFn for Sum {
    fn record(&self, value: f64) {
        *self.0.lock() += value;
    }
}

impl Sums {
    fn of(hooks: &MetricsHooks, kinds: Vec<EventKind>) -> Self {
        let sums = Self::default();
        metrics::with_local_recorder(&sums, || {
            kinds.into_iter().for_each(|kind| emit(hooks, KEY, kind))
        });
        sums
    }

    fn sum(&self, key: &Key) -> Arc<Sum> {
        self.series.lock().entry(key.clone()).or_default().clone()
    }

    fn lines(&self) -> Vec<String> {
        let line = |(key, sum): (&Key, &Arc<Sum>)| {
            let values: Vec<_> = key.labels().map(|label| label.value()).collect();
            format!("{} {} {}", key.name(), values.join(","), sum.0.lock())
        };
        self.series.lock().iter().map(line).collect()
    }
}

impl Recorder for Sums {
    fn describe_counter(&self, name: KeyName, _: Option<Unit>, _: SharedString) {
        self.described.lock().insert(name.as_str().into());
    }

    fn describe_histogram(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.describe_counter(name, unit, help);
    }

    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(self.sum(key))
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::from_arc(self.sum(key))
    }

    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::noop()
    }
}

#[test]
fn a_recorder_installed_after_the_first_event_gets_the_rest() {
    let hooks = MetricsHooks::new();
    emit(&hooks, KEY, EventKind::Miss);
    assert_eq!(
        Sums::of(&hooks, vec![EventKind::Miss; 2]).lines(),
        ["cascache_misses_total user 2"]
    );
}

#[test]
fn events_become_counts_and_seconds_with_no_key_in_a_label() {
    let lines = Sums::of(&MetricsHooks::new(), every_kind()).lines();
    for expected in [
        "cascache_hits_total user,aged,store 1",
        "cascache_loads_total user,miss,error 1",
        "cascache_load_duration_seconds user,miss,ok 0.25",
        "cascache_writes_total user,rejected 2",
        "cascache_discards_total user,batch,expired 1",
        "cascache_invalidations_total user,tag,error 1",
        "cascache_invalidate_duration_seconds user,key 0.5",
        "cascache_invalidate_wait_seconds user 1",
        "cascache_lapsed_leases_total user 1",
        "cascache_events_total user,lease_lost 1",
    ] {
        assert!(lines.iter().any(|line| line == expected), "{expected} in {lines:#?}");
    }
    assert!(!lines.concat().contains(KEY));
}

#[test]
fn every_metric_is_described_and_documented() {
    let sums = Sums::of(&MetricsHooks::new(), every_kind());
    let recorded: BTreeSet<_> = sums.series.lock().keys().map(|key| key.name().into()).collect();
    metrics::with_local_recorder(&sums, MetricsHooks::describe);
    assert_eq!(*sums.described.lock(), recorded);
    assert_eq!(
        documented("metric").into_iter().map(|row| row[0].clone()).collect::<BTreeSet<_>>(),
        recorded
    );
}
