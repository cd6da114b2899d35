//! Every hook gets every call, whatever the others do.

use cascache_core::{
    BoxFuture, Measure,
    event::{Event, EventKind},
};
use cascache_hooks::{FanOut, Hooks};
use futures_util::FutureExt;

use crate::fixtures::{Witness, emit, loading};

/// Panics before it returns a span or a future.
struct Broken;

impl Hooks for Broken {
    fn on_event(&self, _: &Event<'_>) {}

    fn span(&self, _: &cascache_hooks::Activity<'_>) -> Option<Box<dyn cascache_hooks::Span>> {
        panic!("no span")
    }

    fn flush(&self) -> BoxFuture<'_, ()> {
        panic!("no future")
    }
}

pub(crate) struct NeverFlushes;

impl Hooks for NeverFlushes {
    fn on_event(&self, _: &Event<'_>) {}

    fn flush(&self) -> BoxFuture<'_, ()> {
        Box::pin(std::future::pending())
    }
}

#[tokio::test]
async fn a_panicking_hook_starves_no_other() {
    let seen = Witness::default();
    let hooks =
        FanOut::new().with(Broken).with(seen.named("a ").panicking()).with(seen.named("b "));
    emit(&hooks, "42", EventKind::Miss);
    hooks.flush().await;
    assert_eq!(seen.calls(), ["a miss 42", "b miss 42", "a flush", "b flush"]);
}

#[test]
fn a_measure_passes_a_hook_that_panics() {
    let seen = Witness::default();
    let hooks = FanOut::new().with(seen.named("a ").panicking()).with(seen.named("b "));
    hooks.on_measure("user", Measure::Entries(3));
    assert_eq!(seen.calls(), ["a Entries(3) user", "b Entries(3) user"]);
}

#[test]
fn spans_nest_even_when_they_panic() {
    let seen = Witness::default().panicking();
    let span = FanOut::new()
        .with(seen.named("a "))
        .with(Broken)
        .with(seen.named("b "))
        .span(&loading())
        .unwrap();
    span.enter();
    span.exit();
    drop(span);
    assert_eq!(seen.calls(), ["a enter", "b enter", "b exit", "a exit", "b end", "a end"]);
}

#[test]
fn there_is_no_span_when_no_hook_wants_one() {
    assert!(FanOut::new().with(NeverFlushes).span(&loading()).is_none());
}

#[test]
fn a_slow_flush_does_not_hold_up_the_next() {
    let seen = Witness::default();
    let hooks = FanOut::new().with(NeverFlushes).with(seen.clone());
    assert!(hooks.flush().now_or_never().is_none());
    assert_eq!(seen.calls(), ["flush"]);
}
