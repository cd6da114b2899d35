//! Events and measures as counters, gauges and histograms.

use std::time::{Duration, SystemTime};

use cascache_core::{
    Hooks, Measure,
    event::{Event, EventKind},
};
use metrics::{Label, Unit};

/// Defines each metric's name, and the list of all with their descriptions.
macro_rules! catalogue {
    ($list:ident: $($constant:ident = $name:literal, $help:literal;)*) => {
        $(const $constant: &str = $name;)*
        const $list: &[(&str, &str)] = &[$(($name, $help)),*];
    };
}

catalogue! { COUNTERS:
    HITS = "cascache_hits_total", "Keys answered from the cache";
    ABSENCE_HITS = "cascache_absence_hits_total", "Hits on a cached absence";
    MISSES = "cascache_misses_total", "Keys with no usable entry";
    LOADS = "cascache_loads_total", "Loader calls";
    WRITES = "cascache_writes_total", "Attempts to store a value or an absence";
    DISCARDS = "cascache_discards_total", "Unusable entries that were removed";
    EVICTIONS = "cascache_evictions_total", "Entries in process memory that made room for others";
    AUDITS = "cascache_audits_total", "Hits that were loaded again and compared";
    AUDIT_FAILURES = "cascache_audit_failures_total", "Audited hits that differed, with no invalidation to explain it";
    STORE_ERRORS = "cascache_store_errors_total", "Store calls that failed";
    INVALIDATIONS = "cascache_invalidations_total", "Invalidations";
    LAPSED = "cascache_lapsed_leases_total", "Leases that an invalidation had to wait out";
    DEFERRED = "cascache_deferred_commits_total", "Commits that left their keys to the follower";
    GAVE_UP = "cascache_source_failed_pass_waits_total", "Strict reads that gave up on their pass and missed";
    EVENTS = "cascache_events_total", "Events that have no metric of their own";
}

catalogue! { GAUGES:
    ENTRIES = "cascache_entries", "Entries held in process memory";
    WEIGHT = "cascache_weight", "The weight of the entries held in process memory";
    BACKLOG = "cascache_source_backlog", "Rows of the change log that the last pass found waiting";
}

catalogue! { COUNT_HISTOGRAMS:
    CALLERS = "cascache_load_callers", "Callers of each key that was loaded";
    PASS_READS = "cascache_source_pass_reads", "Strict reads that each pass served";
}

catalogue! { TIME_GAUGES:
    LAG = "cascache_source_lag_seconds", "How far the follower's last pass was behind";
    LAST_PASS = "cascache_source_last_pass_timestamp_seconds", "The Unix time at which the last complete pass began";
}

catalogue! { HISTOGRAMS:
    LOAD_TIME = "cascache_load_duration_seconds", "How long loaders ran";
    INVALIDATE_TIME = "cascache_invalidate_duration_seconds", "How long invalidations took";
    INVALIDATE_WAIT = "cascache_invalidate_wait_seconds", "How long invalidations waited for near caches";
    PASS_WAIT = "cascache_source_pass_wait_seconds", "How long strict reads waited for a pass";
}

/// Records events through the [`metrics`] facade.
///
/// Every metric has a `namespace` label. All other labels take a few fixed values, and none holds
/// a key. The recorder is looked up for each event, so it may be installed at any time.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct MetricsHooks;

impl MetricsHooks {
    /// The hook. It also calls [`describe`](Self::describe).
    pub fn new() -> Self {
        Self::describe();
        Self
    }

    /// Gives the current recorder each metric's unit and help text. A recorder that is installed
    /// after the hook was built gets the values without this call, but not the texts.
    pub fn describe() {
        for &(name, help) in COUNTERS {
            metrics::describe_counter!(name, Unit::Count, help);
        }
        for &(name, help) in GAUGES {
            metrics::describe_gauge!(name, Unit::Count, help);
        }
        for &(name, help) in COUNT_HISTOGRAMS {
            metrics::describe_histogram!(name, Unit::Count, help);
        }
        for &(name, help) in HISTOGRAMS {
            metrics::describe_histogram!(name, Unit::Seconds, help);
        }
        for &(name, help) in TIME_GAUGES {
            metrics::describe_gauge!(name, Unit::Seconds, help);
        }
    }
}

impl Default for MetricsHooks {
    fn default() -> Self {
        Self::new()
    }
}

impl Hooks for MetricsHooks {
    fn on_event(&self, event: &Event<'_>) {
        let cache = Series { namespace: event.namespace };
        match event.kind {
            EventKind::Hit { aged, near } => {
                let freshness = if *aged { "aged" } else { "fresh" };
                let tier = if *near { "near" } else { "store" };
                cache.count(HITS, &[("freshness", freshness), ("tier", tier)]);
            }
            EventKind::Miss => cache.count(MISSES, &[]),
            EventKind::Load { reason, duration, error, .. } => {
                let outcome = match error.as_ref().map(|error| error.kind()) {
                    None => "ok",
                    Some(cascache_core::ErrorKind::LoadTimeout) => "timeout",
                    Some(_) => "error",
                };
                let labels = [("reason", reason.name()), ("outcome", outcome)];
                cache.count(LOADS, &labels);
                cache.time(LOAD_TIME, &labels, *duration);
            }
            EventKind::Audited => cache.count(AUDITS, &[]),
            EventKind::AuditFailed => cache.count(AUDIT_FAILURES, &[]),
            EventKind::Stored => cache.count(WRITES, &[("outcome", "stored")]),
            EventKind::WriteRefused => cache.count(WRITES, &[("outcome", "refused")]),
            EventKind::WriteRejected { .. } => cache.count(WRITES, &[("outcome", "rejected")]),
            EventKind::Uncached { .. } => cache.count(WRITES, &[("outcome", "uncached")]),
            EventKind::Healed { defect } => {
                cache.count(DISCARDS, &[("entry", "single"), ("defect", defect.name())]);
            }
            EventKind::BatchDropped { defect } => {
                cache.count(DISCARDS, &[("entry", "batch"), ("defect", defect.name())]);
            }
            EventKind::StoreError { operation, .. } => {
                cache.count(STORE_ERRORS, &[("operation", operation.name())]);
            }
            EventKind::Invalidated { scope, duration, .. } => {
                cache.count(INVALIDATIONS, &[("scope", scope.name()), ("outcome", "ok")]);
                cache.time(INVALIDATE_TIME, &[("scope", scope.name())], *duration);
            }
            EventKind::InvalidateFailed { scope, .. } => {
                cache.count(INVALIDATIONS, &[("scope", scope.name()), ("outcome", "error")]);
            }
            EventKind::InvalidateWaited { duration, lapsed, .. } => {
                cache.time(INVALIDATE_WAIT, &[], *duration);
                metrics::counter!(LAPSED, cache.labels(&[])).increment(lapsed.len() as u64);
            }
            EventKind::Followed { backlog, lag } => cache.behind(*backlog, *lag),
            EventKind::FollowFailed { backlog, lag, .. } => {
                cache.behind(*backlog, *lag);
                cache.count(EVENTS, &[("event", event.kind.name())]);
            }
            EventKind::CommitDeferred { .. } => cache.count(DEFERRED, &[]),
            other => cache.count(EVENTS, &[("event", other.name())]),
        }
    }

    fn on_measure(&self, namespace: &str, measure: Measure) {
        let labels = Series { namespace }.labels(&[]);
        match measure {
            Measure::AbsenceHit => metrics::counter!(ABSENCE_HITS, labels).increment(1),
            Measure::Callers(callers) => {
                metrics::histogram!(CALLERS, labels).record(callers as f64)
            }
            Measure::Entries(entries) => metrics::gauge!(ENTRIES, labels).set(entries as f64),
            Measure::Weight(weight) => metrics::gauge!(WEIGHT, labels).set(weight as f64),
            Measure::Evictions(evicted) => metrics::counter!(EVICTIONS, labels).increment(evicted),
            Measure::PassWait { duration, gave_up } => {
                metrics::counter!(GAVE_UP, labels.clone()).increment(gave_up.into());
                metrics::histogram!(PASS_WAIT, labels).record(duration);
            }
            Measure::PassReads(reads) => {
                metrics::histogram!(PASS_READS, labels).record(reads as f64)
            }
            // A time and not an age, which would stand still with the follower that reports it.
            Measure::PassAge(age) => {
                let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
                metrics::gauge!(LAST_PASS, labels).set(now.saturating_sub(age));
            }
            _ => {}
        }
    }
}

/// The metrics of one cache. Handles are not kept: one made before the recorder was installed
/// would record nothing for ever.
struct Series<'a> {
    namespace: &'a str,
}

/// Labels that are `'static`, and so cannot hold a key.
type Fixed = [(&'static str, &'static str)];

impl Series<'_> {
    fn count(&self, name: &'static str, labels: &Fixed) {
        metrics::counter!(name, self.labels(labels)).increment(1);
    }

    fn time(&self, name: &'static str, labels: &Fixed, duration: Duration) {
        metrics::histogram!(name, self.labels(labels)).record(duration);
    }

    fn behind(&self, backlog: u64, lag: Duration) {
        metrics::gauge!(BACKLOG, self.labels(&[])).set(backlog as f64);
        metrics::gauge!(LAG, self.labels(&[])).set(lag);
    }

    fn labels(&self, fixed: &Fixed) -> Vec<Label> {
        let fixed = fixed.iter().map(|&(name, value)| Label::from_static_parts(name, value));
        std::iter::once(Label::new("namespace", self.namespace.to_owned())).chain(fixed).collect()
    }
}
