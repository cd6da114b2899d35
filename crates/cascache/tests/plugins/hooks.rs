//! Hooks that are slow or broken cost the cache nothing.

use std::{
    pin::pin,
    sync::{Arc, mpsc},
    time::Duration,
};

use cascache::{
    Cache, Hooks,
    codec::Json,
    core::{BoxFuture, Measure},
    event::Event,
    hooks::{Activity, FanOut, NonBlocking, Span},
};
use futures_util::future::poll_immediate;
use parking_lot::Mutex;

use crate::{Backend, read};

/// The names of the events that it has received, and `flush`.
#[derive(Default)]
struct Names(Mutex<Vec<&'static str>>);

impl Hooks for Names {
    fn on_event(&self, event: &Event<'_>) {
        self.0.lock().push(event.kind.name());
    }

    fn flush(&self) -> BoxFuture<'_, ()> {
        Box::pin(async { self.0.lock().push("flush") })
    }
}

/// Blocks on every event until the sender is dropped.
struct Gate(Mutex<mpsc::Receiver<()>>);

impl Hooks for Gate {
    fn on_event(&self, _: &Event<'_>) {
        _ = self.0.lock().recv();
    }
}

fn watched(hooks: impl Hooks) -> Cache<u32> {
    Cache::builder("user").hooks(hooks).build(Backend::default().store(), Json).unwrap()
}

fn gated(names: &Arc<Names>, capacity: usize) -> (NonBlocking, mpsc::Sender<()>) {
    let (shut, gate) = mpsc::channel();
    let slow = FanOut::new().with(Gate(gate.into())).with(names.clone());
    (NonBlocking::new(slow, capacity).unwrap().flush_timeout(Duration::from_secs(120)), shut)
}

#[tokio::test]
async fn closing_waits_for_the_events_that_a_slow_hook_has_queued() {
    let names = Arc::default();
    let (queue, shut) = gated(&names, 100);
    let users = watched(queue);
    read(&users, "42", 1).await;
    users.invalidate("42").await.unwrap();

    let mut closing = pin!(users.close());
    assert!(poll_immediate(&mut closing).await.is_none());
    assert!(names.0.lock().is_empty());
    drop(shut);
    closing.await.unwrap();
    assert_eq!(*names.0.lock(), ["miss", "load", "stored", "invalidated", "flush"]);
}

#[tokio::test]
async fn a_full_queue_drops_events_and_holds_up_no_call() {
    let names = Arc::default();
    let (queue, shut) = gated(&names, 2);
    let users = watched(queue.clone());
    for _ in 0..50 {
        assert_eq!(users.get("42").await.unwrap(), None);
    }
    drop(shut);
    users.close().await.unwrap();
    let delivered = names.0.lock().iter().filter(|name| **name == "miss").count() as u64;
    assert!(delivered < 10, "{delivered} events passed a queue of 2");
    assert_eq!(delivered + queue.dropped(), 50);
}

/// Panics in the one method that it names.
#[derive(Clone)]
struct PanicsIn(&'static str);

struct PanickingSpan(PanicsIn);

impl PanicsIn {
    fn reach(&self, method: &str) {
        assert_ne!(self.0, method, "this hook panics on purpose");
    }
}

impl Hooks for PanicsIn {
    fn on_event(&self, _: &Event<'_>) {
        self.reach("on_event");
    }

    fn on_measure(&self, _: &str, _: Measure) {
        self.reach("on_measure");
    }

    fn span(&self, _: &Activity<'_>) -> Option<Box<dyn Span>> {
        self.reach("span");
        Some(Box::new(PanickingSpan(self.clone())))
    }

    fn flush(&self) -> BoxFuture<'_, ()> {
        self.reach("flush");
        Box::pin(async { self.reach("flush's future") })
    }
}

impl Span for PanickingSpan {
    fn enter(&self) {
        self.0.reach("enter");
    }

    fn exit(&self) {
        self.0.reach("exit");
    }
}

impl Drop for PanickingSpan {
    fn drop(&mut self) {
        self.0.reach("drop");
    }
}

async fn works(users: Cache<u32>) {
    assert_eq!(read(&users, "42", 1).await, 1);
    assert_eq!(read(&users, "42", 2).await, 1);
    users.invalidate("42").await.unwrap();
    assert_eq!(read(&users, "42", 2).await, 2);
    users.put("43", 3).await.unwrap();
    assert_eq!(users.get_many(&["42", "43"]).await.unwrap().found.len(), 2);
    users.invalidate_tag("org:7").await.unwrap();
    users.clear().await.unwrap();
    assert_eq!(users.get("43").await.unwrap(), None);
    users.close().await.unwrap();
}

#[tokio::test]
async fn a_panicking_hook_breaks_no_call_and_no_other_hook() {
    let undisturbed = Arc::<Names>::default();
    works(watched(undisturbed.clone())).await;
    let methods =
        ["on_event", "on_measure", "span", "enter", "exit", "drop", "flush", "flush's future"];
    for method in methods {
        works(watched(PanicsIn(method))).await;
        works(Cache::builder("user").hooks(PanicsIn(method)).in_memory(10).unwrap()).await;
        works(watched(NonBlocking::new(PanicsIn(method), 100).unwrap())).await;

        let names = Arc::<Names>::default();
        works(watched(FanOut::new().with(PanicsIn(method)).with(names.clone()))).await;
        assert_eq!(*names.0.lock(), *undisturbed.0.lock(), "after a panic in {method}");
    }
}
