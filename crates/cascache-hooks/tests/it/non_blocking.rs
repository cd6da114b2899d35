//! The queue's bound, its flush, and the worker's end.

use std::{
    sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel},
    time::Duration,
};

use cascache_core::{
    ErrorKind, Measure,
    event::{Event, EventKind},
};
use cascache_hooks::{FanOut, Hooks, NonBlocking};
use futures_util::FutureExt;
use parking_lot::Mutex;

use crate::{
    fan_out::NeverFlushes,
    fixtures::{Witness, emit, loading},
};

const PATIENCE: Duration = Duration::from_secs(60);

/// Holds each event until the test lets it pass, or drops its end of `pass`.
struct Gate {
    arrived: Sender<()>,
    pass: Mutex<Receiver<()>>,
}

impl Hooks for Gate {
    fn on_event(&self, _: &Event<'_>) {
        let _ = self.arrived.send(());
        let _ = self.pass.lock().recv();
    }
}

/// A queue whose worker is held inside event "0".
struct Stuck {
    hooks: NonBlocking,
    seen: Witness,
    arrived: Receiver<()>,
    pass: Sender<()>,
}

fn stuck(capacity: usize) -> Stuck {
    let ((arrive, arrived), (pass, passed)) = (channel(), channel());
    let seen = Witness::default();
    let inner =
        FanOut::new().with(Gate { arrived: arrive, pass: passed.into() }).with(seen.clone());
    let hooks = NonBlocking::new(inner, capacity).unwrap().flush_timeout(Duration::MAX);
    emit(&hooks, "0", EventKind::Miss);
    arrived.recv_timeout(PATIENCE).unwrap();
    Stuck { hooks, seen, arrived, pass }
}

async fn in_time(flush: impl Future<Output = ()>) {
    tokio::time::timeout(PATIENCE, flush).await.expect("the flush ends");
}

#[tokio::test]
async fn measures_keep_their_order_among_events_and_take_none_of_their_room() {
    let Stuck { hooks, seen, pass, .. } = stuck(1);
    for entries in 1..=3 {
        hooks.on_measure("user", Measure::Entries(entries));
    }
    emit(&hooks, "1", EventKind::Miss);
    assert_eq!((hooks.dropped(), hooks.dropped_measures()), (0, 2));
    drop(pass);
    in_time(hooks.flush()).await;
    hooks.on_measure("user", Measure::Entries(4));
    in_time(hooks.flush()).await;
    let expected = ["miss 0", "Entries(1) user", "miss 1", "flush", "Entries(4) user", "flush"];
    assert_eq!(seen.calls(), expected);
}

#[tokio::test]
async fn a_full_queue_drops_and_counts_and_can_still_be_flushed() {
    let Stuck { hooks, seen, pass, .. } = stuck(2);
    for key in ["1", "2", "3", "4", "5"] {
        emit(&hooks, key, EventKind::Miss);
    }
    assert_eq!(hooks.clone().dropped(), 3);
    let mut flush = hooks.flush();
    assert!((&mut flush).now_or_never().is_none());
    drop(pass);
    in_time(flush).await;
    assert_eq!(seen.calls(), ["miss 0", "miss 1", "miss 2", "flush"]);
}

#[tokio::test]
async fn a_flush_waits_for_the_event_in_hand_and_not_for_later_ones() {
    let Stuck { hooks, seen, pass, .. } = stuck(2);
    let mut flush = hooks.flush();
    assert!((&mut flush).now_or_never().is_none());
    emit(&hooks, "later", EventKind::Miss);
    pass.send(()).unwrap();
    in_time(flush).await;
    assert_eq!(seen.calls(), ["miss 0", "flush"]);
}

#[tokio::test]
async fn a_flush_gives_up_on_a_stuck_hook() {
    let Stuck { hooks, seen, pass: _held, .. } = stuck(1);
    in_time(hooks.flush_timeout(Duration::from_millis(10)).flush()).await;
    assert!(seen.calls().is_empty());
}

#[tokio::test]
async fn a_flush_gives_up_on_an_inner_flush_that_never_ends() {
    let hooks = NonBlocking::new(NeverFlushes, 1).unwrap();
    in_time(hooks.flush_timeout(Duration::from_millis(10)).flush()).await;
}

#[tokio::test]
async fn the_worker_outlives_a_panic() {
    let seen = Witness::default();
    let hooks =
        NonBlocking::new(seen.panicking(), usize::MAX).unwrap().flush_timeout(Duration::MAX);
    emit(&hooks, "1", EventKind::Miss);
    emit(&hooks, "2", EventKind::Stored);
    in_time(hooks.flush()).await;
    assert_eq!(seen.calls(), ["miss 1", "stored 2", "flush"]);
}

#[test]
fn dropping_the_last_handle_delivers_the_rest_and_ends_the_worker() {
    let Stuck { hooks, seen, arrived, pass } = stuck(1);
    emit(&hooks, "1", EventKind::Miss);
    drop(hooks);
    drop(pass);
    assert_eq!(arrived.recv_timeout(PATIENCE), Ok(()));
    assert_eq!(arrived.recv_timeout(PATIENCE), Err(RecvTimeoutError::Disconnected));
    assert_eq!(seen.calls(), ["miss 0", "miss 1"]);
}

#[test]
fn spans_bypass_the_queue() {
    let Stuck { hooks, seen, pass: _held, .. } = stuck(1);
    hooks.span(&loading()).unwrap().enter();
    assert_eq!(seen.calls(), ["enter", "end"]);
}

#[test]
fn a_capacity_of_zero_is_refused() {
    assert_eq!(NonBlocking::new(FanOut::new(), 0).unwrap_err().kind(), ErrorKind::Config);
}
