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
    events: VecDeque<OwnedEvent>,
    accepted: u64,
    delivered: u64,
    dropped: u64,
    /// Each waits for `delivered` to reach its number, and wakes when its sender is dropped.
    /// They are kept apart from the events so that a full queue can be flushed.
    flushes: Vec<(u64, oneshot::Sender<()>)>,
    closed: bool,
}

enum OwnedEvent {
    Event { namespace: Box<str>, key: Option<Box<str>>, kind: EventKind },
    Measure { namespace: Box<str>, measure: Measure },
}

impl OwnedEvent {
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
        self.push_owned(OwnedEvent::Event {
            namespace: event.namespace.into(),
            key: event.key.map(Into::into),
            kind: event.kind.clone(),
        });
    }

    pub(super) fn push_measure(&self, namespace: &str, measure: Measure) {
        self.push_owned(OwnedEvent::Measure { namespace: namespace.into(), measure });
    }

    fn push_owned(&self, event: OwnedEvent) {
        let mut state = self.state.lock();
        if state.events.len() >= self.capacity {
            state.dropped += 1;
            return;
        }
        state.events.push_back(event);
        state.accepted += 1;
        drop(state);
        self.changed.notify_one();
    }

    pub(super) fn dropped(&self) -> u64 {
        self.state.lock().dropped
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
        while let Some(event) = self.pop() {
            contain::call(move || event.deliver_to(hooks));
            let mut state = self.state.lock();
            state.delivered += 1;
            let delivered = state.delivered;
            let due: Vec<_> = state.flushes.extract_if(.., |flush| flush.0 <= delivered).collect();
            // Wakers are foreign code, so they run after the lock is released.
            drop(state);
            drop(due);
        }
    }

    fn pop(&self) -> Option<OwnedEvent> {
        let mut state = self.state.lock();
        self.changed.wait_while(&mut state, |state| state.events.is_empty() && !state.closed);
        state.events.pop_front()
    }
}
