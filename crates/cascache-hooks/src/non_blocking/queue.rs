//! The bounded queue between callers and the worker. No hook runs under its lock.

use std::collections::VecDeque;

use cascache_core::{
    Hooks, Measure,
    event::{Event, EventKind},
};
use futures_channel::oneshot;
use parking_lot::{Condvar, Mutex};

use crate::contain;

pub(super) struct Queue {
    capacity: usize,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    reports: VecDeque<Report>,
    events: Share,
    measures: Share,
    accepted: u64,
    delivered: u64,
    /// Each waits for `delivered` to reach its number, and wakes when its sender is dropped.
    /// They are kept apart from the events so that a full queue can be flushed.
    flushes: Vec<(u64, oneshot::Sender<()>)>,
    closed: bool,
}

/// Events and measures are bounded apart, so that a measure never costs an event its place.
#[derive(Default)]
struct Share {
    waiting: usize,
    dropped: u64,
}

impl State {
    fn share_of(&mut self, report: &Report) -> &mut Share {
        match report {
            Report::Event { .. } => &mut self.events,
            Report::Measure { .. } => &mut self.measures,
        }
    }
}

enum Report {
    Event { namespace: Box<str>, key: Option<Box<str>>, kind: EventKind },
    Measure { namespace: Box<str>, measure: Measure },
}

impl Report {
    fn deliver_to(self, hooks: &dyn Hooks) {
        match self {
            Self::Event { namespace, key, kind } => {
                hooks.on_event(&Event::new(&namespace, key.as_deref(), &kind));
            }
            Self::Measure { namespace, measure } => hooks.on_measure(&namespace, measure),
        }
    }
}

impl Queue {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, state: Mutex::default(), changed: Condvar::new() }
    }

    /// Queues a copy of `event`, or counts it as dropped.
    pub(super) fn push(&self, event: &Event<'_>) {
        self.push_owned(Report::Event {
            namespace: event.namespace.into(),
            key: event.key.map(Into::into),
            kind: event.kind.clone(),
        });
    }

    pub(super) fn push_measure(&self, namespace: &str, measure: Measure) {
        self.push_owned(Report::Measure { namespace: namespace.into(), measure });
    }

    fn push_owned(&self, report: Report) {
        let mut state = self.state.lock();
        let share = state.share_of(&report);
        if share.waiting >= self.capacity {
            share.dropped += 1;
            return;
        }
        share.waiting += 1;
        state.reports.push_back(report);
        state.accepted += 1;
        drop(state);
        self.changed.notify_one();
    }

    pub(super) fn dropped(&self) -> u64 {
        self.state.lock().events.dropped
    }

    pub(super) fn dropped_measures(&self) -> u64 {
        self.state.lock().measures.dropped
    }

    /// Waits until the hook has returned from every event queued so far.
    pub(super) async fn delivered(&self) {
        let (wake, woken) = oneshot::channel();
        {
            let mut state = self.state.lock();
            let target = state.accepted;
            if state.delivered == target {
                return;
            }
            state.flushes.retain(|(_, wake)| !wake.is_canceled());
            state.flushes.push((target, wake));
        }
        let _ = woken.await;
    }

    /// Lets the worker end once the queue is empty.
    pub(super) fn close(&self) {
        self.state.lock().closed = true;
        self.changed.notify_one();
    }

    /// The worker's loop.
    pub(super) fn deliver_to(&self, hooks: &dyn Hooks) {
        while let Some(report) = self.pop() {
            contain::call(move || report.deliver_to(hooks));
            let mut state = self.state.lock();
            state.delivered += 1;
            let delivered = state.delivered;
            let due: Vec<_> = state.flushes.extract_if(.., |flush| flush.0 <= delivered).collect();
            // Wakers are foreign code, so they run after the lock is released.
            drop(state);
            drop(due);
        }
    }

    fn pop(&self) -> Option<Report> {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| state.reports.is_empty() && !state.closed);
        let report = state.reports.pop_front()?;
        state.share_of(&report).waiting -= 1;
        Some(report)
    }
}
