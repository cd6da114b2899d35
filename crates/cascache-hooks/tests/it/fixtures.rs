//! A hook that writes down its calls, a captured log, and one event of every kind.

use std::{io, sync::Arc, time::Duration};

use cascache_core::{
    BoxFuture, Error, ErrorKind, Measure,
    event::{Defect, Event, EventKind, Gap, LoadReason, Operation, Scope, Unfit},
    lease::MemberId,
};
use cascache_hooks::{Activity, ActivityKind, Hooks, Span};
use parking_lot::Mutex;
use tracing::subscriber::DefaultGuard;

pub(crate) const KEY: &str = "ada@example.com";

pub(crate) fn emit(hooks: &impl Hooks, key: &str, kind: EventKind) {
    hooks.on_event(&Event::new("user", Some(key), &kind));
}

pub(crate) fn loading() -> Activity<'static> {
    Activity::new("user", Some(KEY), 1, ActivityKind::Load(LoadReason::Miss))
}

pub(crate) fn load(error: Option<Error>) -> EventKind {
    EventKind::Load {
        reason: LoadReason::Miss,
        keys: 1,
        duration: Duration::from_millis(250),
        error,
    }
}

/// Its cause holds a key and a secret, as a database's error may.
pub(crate) fn failure() -> Error {
    Error::with_source(ErrorKind::Load, "the loader failed", format!("{KEY}\nhunter2"))
}

pub(crate) fn every_kind() -> Vec<EventKind> {
    let (member, duration) = (MemberId::from_u64(7), Duration::from_millis(500));
    vec![
        EventKind::Hit { aged: true, near: false },
        EventKind::Miss,
        load(None),
        load(Some(failure())),
        EventKind::LoadShared,
        EventKind::LoadTakenOver,
        EventKind::ServedOnError,
        EventKind::Healed { defect: Defect::OldFence },
        EventKind::Healed { defect: Defect::Corrupt },
        EventKind::OtherFormat,
        EventKind::BatchDropped { defect: Defect::Expired },
        EventKind::BatchDropped { defect: Defect::WrongKey },
        EventKind::Vetoed { error: None },
        EventKind::Vetoed { error: Some(failure()) },
        EventKind::Audited,
        EventKind::AuditFailed,
        EventKind::Stored,
        EventKind::WriteRefused,
        EventKind::WriteRejected { error: None },
        EventKind::WriteRejected { error: Some(failure()) },
        EventKind::Uncached { reason: Unfit::NoFence },
        EventKind::Uncached { reason: Unfit::TooManyInputs },
        EventKind::StoreError { operation: Operation::Read, error: failure() },
        EventKind::Invalidated { scope: Scope::Key, keys: 1, duration },
        EventKind::InvalidateFailed { scope: Scope::Tag, error: failure() },
        EventKind::BacklogOverflowed,
        EventKind::BacklogSettled,
        EventKind::InvalidateWaited { duration, holders: vec![member], lapsed: vec![] },
        EventKind::InvalidateWaited { duration, holders: vec![member], lapsed: vec![member] },
        EventKind::LeaseGained { member },
        EventKind::LeaseLost { member },
        EventKind::NearCacheReset,
        EventKind::FollowFailed { backlog: 9, lag: duration, error: failure() },
        EventKind::Followed { backlog: 3, lag: duration },
        EventKind::SourceReset { gap: Gap::Pruned },
        EventKind::CommitDeferred { error: failure() },
        EventKind::Warning { message: "share the fences" },
    ]
}

/// Writes each call into a list that its relatives share, and then panics if told to.
#[derive(Clone, Default)]
pub(crate) struct Witness {
    name: &'static str,
    panics: bool,
    calls: Arc<Mutex<Vec<String>>>,
}

impl Witness {
    pub(crate) fn named(&self, name: &'static str) -> Self {
        Self { name, ..self.clone() }
    }

    pub(crate) fn panicking(&self) -> Self {
        Self { panics: true, ..self.clone() }
    }

    pub(crate) fn calls(&self) -> Vec<String> {
        self.calls.lock().clone()
    }

    fn note(&self, call: &str) {
        self.calls.lock().push(format!("{}{call}", self.name));
        assert!(!self.panics, "this hook panics on purpose");
    }
}

impl Hooks for Witness {
    fn on_event(&self, event: &Event<'_>) {
        self.note(&format!("{} {}", event.kind.name(), event.key.unwrap_or_default()));
    }

    fn on_measure(&self, namespace: &str, measure: Measure) {
        self.note(&format!("{measure:?} {namespace}"));
    }

    fn span(&self, _: &Activity<'_>) -> Option<Box<dyn Span>> {
        Some(Box::new(WitnessSpan(self.clone())))
    }

    fn flush(&self) -> BoxFuture<'_, ()> {
        Box::pin(async { self.note("flush") })
    }
}

struct WitnessSpan(Witness);

impl Span for WitnessSpan {
    fn enter(&self) {
        self.0.note("enter");
    }

    fn exit(&self) {
        self.0.note("exit");
    }
}

impl Drop for WitnessSpan {
    fn drop(&mut self) {
        self.0.note("end");
    }
}

/// What this thread logs while the value lives.
pub(crate) struct Log {
    sink: Sink,
    _subscribed: DefaultGuard,
}

impl Log {
    pub(crate) fn capture() -> Self {
        let sink = Sink::default();
        let writer = sink.clone();
        let subscriber = tracing_subscriber::fmt()
            .with_max_level(tracing::Level::TRACE)
            .with_ansi(false)
            .without_time()
            .with_writer(move || writer.clone());
        Self { sink, _subscribed: tracing::subscriber::set_default(subscriber.finish()) }
    }

    pub(crate) fn lines(&self) -> Vec<String> {
        String::from_utf8_lossy(&self.sink.0.lock())
            .lines()
            .map(|line| line.trim().into())
            .collect()
    }
}

#[derive(Clone, Default)]
struct Sink(Arc<Mutex<Vec<u8>>>);

impl io::Write for Sink {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The cells of the table in the README whose first heading is `heading`, without backticks.
pub(crate) fn documented(heading: &str) -> Vec<Vec<String>> {
    let page = concat!(env!("CARGO_MANIFEST_DIR"), "/README.md");
    let page = std::fs::read_to_string(page).unwrap().replace('`', "");
    let table = page.lines().skip_while(|line| !line.starts_with(&format!("| {heading} |")));
    let rows = table.skip(2).map_while(|line| line.strip_prefix('|'));
    rows.map(|row| row.split('|').map(|cell| cell.trim().into()).collect()).collect()
}
