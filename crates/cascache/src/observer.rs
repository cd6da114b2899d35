//! Tells the counters and the user's hooks what happens.

use std::{
    future::poll_fn,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use cascache_core::{
    Activity, ActivityKind, Error, Hooks, Measure, Moment, Namespace, Span, Timestamp,
    event::{Event, EventKind, Operation},
};
use futures_util::FutureExt;
use parking_lot::Mutex;

use crate::{
    stats::{Counters, Stats, Usage},
    time::Time,
};

/// The least time between two reports of what the cache holds.
const REPORT_EVERY: Duration = Duration::from_secs(1);

/// Asks the storage what it holds in memory, and what its store warns of.
type Ask = Box<dyn Fn() -> Option<(Option<Usage>, Option<&'static str>)> + Send + Sync>;

/// What every part of one cache shares: its name, its clock, and where its events go.
pub(crate) struct Observer {
    pub(crate) namespace: Namespace,
    pub(crate) time: Time,
    hooks: Option<Arc<dyn Hooks>>,
    counters: Counters,
    ask: OnceLock<Ask>,
    next_report: AtomicU64,
    reported_evictions: AtomicU64,
    raised_warnings: Mutex<Vec<&'static str>>,
    /// The latest pass that has served a strict call, and how many it has served.
    last_pass: AtomicU64,
    pass_reads: AtomicU64,
}

impl Observer {
    pub(crate) fn new(namespace: Namespace, time: Time, hooks: Option<Arc<dyn Hooks>>) -> Self {
        Self {
            namespace,
            time,
            hooks,
            counters: Counters::new(),
            ask: OnceLock::new(),
            next_report: AtomicU64::new(0),
            reported_evictions: AtomicU64::new(0),
            raised_warnings: Mutex::default(),
            last_pass: AtomicU64::new(0),
            pass_reads: AtomicU64::new(0),
        }
    }

    /// Each warning of the store is raised once: now, or after the first failure that follows it.
    pub(crate) fn watch(&self, ask: Ask) {
        _ = self.ask.set(ask);
        self.raise_new_warning();
    }

    fn raise_new_warning(&self) {
        let Some((_, Some(message))) = self.ask.get().and_then(|ask| ask()) else { return };
        let mut raised = self.raised_warnings.lock();
        if !raised.contains(&message) {
            raised.push(message);
            drop(raised);
            self.emit(None, EventKind::Warning { message });
        }
    }

    #[inline]
    pub(crate) fn now(&self) -> Moment {
        self.time.now()
    }

    /// The monotonic time for a duration that only hooks see. Without any, the clock is not read.
    #[inline]
    pub(crate) fn time_for_hooks(&self) -> Timestamp {
        if self.hooks.is_some() { self.now().monotonic() } else { Timestamp::ZERO }
    }

    pub(crate) fn stats(&self) -> Stats {
        self.counters.read(self.usage().unwrap_or_default())
    }

    #[inline(always)]
    pub(crate) fn fresh_hit(&self, key: &str, near: bool) {
        self.counters.add(|shard| if near { &shard.near_hits } else { &shard.fresh_hits }, 1);
        if self.hooks.is_some() {
            self.deliver_hit(key, near);
        }
    }

    #[inline(never)]
    fn deliver_hit(&self, key: &str, near: bool) {
        self.deliver(Some(key), EventKind::Hit { aged: false, near });
    }

    /// The hit that has just been counted was on an absence.
    #[inline(never)]
    pub(crate) fn absence_hit(&self) {
        self.counters.add(|shard| &shard.absence_hits, 1);
        self.measure(Measure::AbsenceHit);
    }

    /// A strict call has waited for this pass, or has given up.
    pub(crate) fn pass_wait(&self, duration: Duration, pass: Option<u64>) {
        self.counters.add(|shard| &shard.pass_waits, 1);
        self.counters.add(|shard| &shard.pass_wait_micros, duration.as_micros() as u64);
        self.measure(Measure::PassWait { duration, gave_up: pass.is_none() });
        let Some(pass) = pass else { return self.counters.add(|it| &it.failed_pass_waits, 1) };
        if self.last_pass.load(Relaxed) < pass && self.last_pass.fetch_max(pass, Relaxed) < pass {
            self.counters.add(|shard| &shard.passes, 1);
            if let reads @ 1.. = self.pass_reads.swap(0, Relaxed) {
                self.measure(Measure::PassReads(reads));
            }
        }
        if self.hooks.is_some() {
            self.pass_reads.fetch_add(1, Relaxed);
        }
    }

    #[inline]
    pub(crate) fn measure(&self, measure: Measure) {
        if let Some(hooks) = &self.hooks {
            contained(|| hooks.on_measure(self.namespace.name(), measure));
        }
    }

    #[inline(always)]
    pub(crate) fn emit(&self, key: Option<&str>, kind: EventKind) {
        self.counters.count(&kind);
        if self.hooks.is_some() {
            self.deliver(key, kind);
        }
    }

    #[cold]
    pub(crate) fn store_error(&self, key: Option<&str>, operation: Operation, error: &Error) {
        self.emit(key, EventKind::StoreError { operation, error: error.clone() });
    }

    #[inline]
    pub(crate) fn span(&self, kind: ActivityKind, key: Option<&str>, keys: usize) -> OpenSpan {
        let activity = || Activity::new(self.namespace.name(), key, keys, kind);
        OpenSpan(self.hooks.as_ref().and_then(|hooks| contained(|| hooks.span(&activity()))?))
    }

    pub(crate) async fn flush(&self) {
        if let Some(hooks) = &self.hooks {
            self.report_usage();
            _ = AssertUnwindSafe(async { hooks.flush().await }).catch_unwind().await;
        }
    }

    #[inline(never)]
    fn deliver(&self, key: Option<&str>, kind: EventKind) {
        if let Some(hooks) = &self.hooks {
            contained(|| hooks.on_event(&Event::new(self.namespace.name(), key, &kind)));
            let now = self.now().monotonic();
            let next = now.after(REPORT_EVERY).as_nanos();
            let is_due = |due| (due <= now.as_nanos()).then_some(next);
            if self.next_report.fetch_update(Relaxed, Relaxed, is_due).is_ok() {
                self.report_usage();
            }
            if matches!(kind, EventKind::StoreError { .. } | EventKind::InvalidateFailed { .. }) {
                self.raise_new_warning();
            }
        }
    }

    fn usage(&self) -> Option<Usage> {
        self.ask.get()?()?.0
    }

    fn report_usage(&self) {
        if let Some(Usage { entries, weight, evictions }) = self.usage() {
            let reported = self.reported_evictions.fetch_max(evictions, Relaxed);
            self.measure(Measure::Entries(entries));
            self.measure(Measure::Weight(weight));
            self.measure(Measure::Evictions(evictions.saturating_sub(reported)));
        }
    }
}

/// The key of an event about `keys`: events name a key only when there is exactly one.
pub(crate) fn only<K: AsRef<str>>(keys: &[K]) -> Option<&str> {
    match keys {
        [key] => Some(key.as_ref()),
        _ => None,
    }
}

/// Runs a hook so that its panic breaks no cache call.
fn contained<T>(hook: impl FnOnce() -> T) -> Option<T> {
    catch_unwind(AssertUnwindSafe(hook)).ok()
}

pub(crate) struct OpenSpan(Option<Box<dyn Span>>);

impl OpenSpan {
    /// Runs `work` inside the span.
    pub(crate) fn around<F: Future + Unpin>(&self, mut work: F) -> impl Future<Output = F::Output> {
        poll_fn(move |cx| {
            let _entered = self.enter();
            work.poll_unpin(cx)
        })
    }

    #[inline]
    pub(crate) fn enter(&self) -> Option<Entered<'_>> {
        let span = self.0.as_deref()?;
        contained(|| span.enter());
        Some(Entered(span))
    }
}

impl Drop for OpenSpan {
    #[inline]
    fn drop(&mut self) {
        contained(|| self.0 = None);
    }
}

/// Leaves the span even when the work inside it panics.
pub(crate) struct Entered<'a>(&'a dyn Span);

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        contained(|| self.0.exit());
    }
}
