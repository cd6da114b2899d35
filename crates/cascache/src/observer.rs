//! Tells the counters and the user's hooks what happens.

use std::{
    future::poll_fn,
    panic::{AssertUnwindSafe, catch_unwind},
    pin::pin,
    sync::Arc,
};

use cascache_core::{
    Activity, ActivityKind, Clock, Error, Hooks, Moment, Namespace, Span, SystemClock,
    event::{Event, EventKind, Operation},
};
use futures_util::FutureExt;

use crate::stats::{Counters, Stats};

/// What every part of one cache shares: its name, its clock, and where its events go.
pub(crate) struct Observer {
    pub(crate) namespace: Namespace,
    clock: Time,
    hooks: Option<Arc<dyn Hooks>>,
    counters: Counters,
}

/// Every hit reads the clock, so the usual one is called directly.
enum Time {
    System(SystemClock),
    Custom(Arc<dyn Clock>),
}

impl Observer {
    pub(crate) fn new(
        namespace: Namespace,
        clock: Option<Arc<dyn Clock>>,
        hooks: Option<Arc<dyn Hooks>>,
    ) -> Self {
        let clock = clock.map_or_else(|| Time::System(SystemClock::new()), Time::Custom);
        Self { namespace, clock, hooks, counters: Counters::new() }
    }

    #[inline]
    pub(crate) fn now(&self) -> Moment {
        match &self.clock {
            Time::System(clock) => clock.now(),
            Time::Custom(clock) => clock.now(),
        }
    }

    pub(crate) fn stats(&self) -> Stats {
        self.counters.read()
    }

    #[inline(always)]
    pub(crate) fn fresh_hit(&self, key: &str, near: bool) {
        self.counters.count_fresh_hit(near);
        if self.hooks.is_some() {
            self.deliver_hit(key, near);
        }
    }

    #[inline(never)]
    fn deliver_hit(&self, key: &str, near: bool) {
        self.deliver(Some(key), EventKind::Hit { aged: false, near });
    }

    pub(crate) fn emit(&self, key: Option<&str>, kind: EventKind) {
        self.counters.count(&kind);
        self.deliver(key, kind);
    }

    pub(crate) fn store_error(&self, key: Option<&str>, operation: Operation, error: &Error) {
        self.emit(key, EventKind::StoreError { operation, error: error.clone() });
    }

    /// Runs `work` inside the hooks' span for it.
    pub(crate) async fn traced<T>(
        &self,
        kind: ActivityKind,
        key: Option<&str>,
        keys: usize,
        work: impl Future<Output = T>,
    ) -> T {
        let activity = Activity::new(self.namespace.name(), key, keys, kind);
        let span = self.hooks.as_ref().and_then(|hooks| contained(|| hooks.span(&activity))?);
        let span = OpenSpan(span);
        let mut work = pin!(work);
        poll_fn(|cx| {
            let _entered = span.0.as_deref().map(Entered::new);
            work.as_mut().poll(cx)
        })
        .await
    }

    pub(crate) async fn flush(&self) {
        if let Some(hooks) = &self.hooks {
            _ = AssertUnwindSafe(async { hooks.flush().await }).catch_unwind().await;
        }
    }

    fn deliver(&self, key: Option<&str>, kind: EventKind) {
        if let Some(hooks) = &self.hooks {
            contained(|| hooks.on_event(&Event::new(self.namespace.name(), key, &kind)));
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

struct OpenSpan(Option<Box<dyn Span>>);

impl Drop for OpenSpan {
    fn drop(&mut self) {
        contained(|| self.0 = None);
    }
}

/// Leaves the span even when the work inside it panics.
struct Entered<'a>(&'a dyn Span);

impl<'a> Entered<'a> {
    fn new(span: &'a dyn Span) -> Self {
        contained(|| span.enter());
        Self(span)
    }
}

impl Drop for Entered<'_> {
    fn drop(&mut self) {
        contained(|| self.0.exit());
    }
}
