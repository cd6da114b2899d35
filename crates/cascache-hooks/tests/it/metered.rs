//! What reaches a metrics recorder.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, SystemTime},
};

use cascache_core::{Error, Hooks, Measure, event::EventKind};
use cascache_hooks::MetricsHooks;
use metrics::{
    Counter, CounterFn, Gauge, GaugeFn, Histogram, HistogramFn, Key, KeyName, Metadata, Recorder,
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

impl GaugeFn for Sum {
    fn increment(&self, by: f64) {
        self.record(by);
    }

    fn decrement(&self, by: f64) {
        self.record(-by);
    }

    fn set(&self, value: f64) {
        *self.0.lock() = value;
    }
}

impl Sums {
    /// Also records one measure of every kind that is a count.
    fn measured(self, hooks: &MetricsHooks) -> Self {
        use Measure::*;
        metrics::with_local_recorder(&self, || {
            for measure in [AbsenceHit, Callers(3), Entries(5), Weight(70), Evictions(4)] {
                hooks.on_measure("user", measure);
            }
        });
        self
    }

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

    fn describe_gauge(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.describe_counter(name, unit, help);
    }

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        Counter::from_arc(self.sum(key))
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::from_arc(self.sum(key))
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::from_arc(self.sum(key))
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
        "cascache_writes_total user,uncached 2",
        "cascache_audits_total user 1",
        "cascache_audit_failures_total user 1",
        "cascache_discards_total user,batch,expired 1",
        "cascache_invalidations_total user,tag,error 1",
        "cascache_invalidate_duration_seconds user,key 0.5",
        "cascache_invalidate_wait_seconds user 1",
        "cascache_lapsed_leases_total user 1",
        "cascache_source_backlog user 3",
        "cascache_source_lag_seconds user 0.5",
        "cascache_deferred_commits_total user 1",
        "cascache_events_total user,lease_lost 1",
    ] {
        assert!(lines.iter().any(|line| line == expected), "{expected} in {lines:#?}");
    }
    assert!(!lines.concat().contains(KEY));
}

#[test]
fn what_is_held_is_set_and_the_other_measures_add_up() {
    let hooks = MetricsHooks::new();
    let expected = [
        "cascache_absence_hits_total user 2",
        "cascache_entries user 5",
        "cascache_evictions_total user 8",
        "cascache_load_callers user 6",
        "cascache_weight user 70",
    ];
    assert_eq!(Sums::default().measured(&hooks).measured(&hooks).lines(), expected);
}

#[test]
fn the_last_complete_pass_is_a_time_that_a_failing_follower_leaves_alone() {
    let (hooks, sums) = (MetricsHooks::new(), Sums::default());
    let a_minute_ago = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64() - 60.0;
    let earliest = a_minute_ago();
    metrics::with_local_recorder(&sums, || {
        hooks.on_measure("user", Measure::PassAge(Duration::from_secs(60)));
        let error = Error::config("down");
        emit(&hooks, KEY, EventKind::FollowFailed { backlog: 0, lag: Duration::ZERO, error });
    });
    let series = "cascache_source_last_pass_timestamp_seconds user ";
    let began = sums.lines().iter().find_map(|line| line.strip_prefix(series)?.parse().ok());
    assert!((earliest - 0.001..a_minute_ago() + 0.001).contains(&began.unwrap_or(0.0)));
}

#[test]
fn every_metric_is_described_and_documented() {
    let hooks = MetricsHooks::new();
    let sums = Sums::of(&hooks, every_kind()).measured(&hooks);
    metrics::with_local_recorder(&sums, || {
        let wait = Measure::PassWait { duration: Duration::ZERO, gave_up: true };
        for measure in [Measure::PassAge(Duration::ZERO), Measure::PassReads(1), wait] {
            hooks.on_measure("user", measure);
        }
    });
    let recorded: BTreeSet<_> = sums.series.lock().keys().map(|key| key.name().into()).collect();
    metrics::with_local_recorder(&sums, MetricsHooks::describe);
    assert_eq!(*sums.described.lock(), recorded);
    assert_eq!(
        documented("metric").into_iter().map(|row| row[0].clone()).collect::<BTreeSet<_>>(),
        recorded
    );
}
