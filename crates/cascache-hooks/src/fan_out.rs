//! Several hooks as one.

use std::{fmt, sync::Arc};

use cascache_core::{Activity, BoxFuture, Hooks, Measure, Span, event::Event};
use futures_util::future::join_all;

use crate::contain;

/// Passes events, measures, spans and flushes to several hooks, in the order they were added. A
/// hook that panics takes nothing from the others.
#[derive(Clone, Default)]
pub struct FanOut {
    hooks: Vec<Arc<dyn Hooks>>,
}

impl FanOut {
    /// A fan-out to no hooks.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds `hooks`.
    #[must_use]
    pub fn with(mut self, hooks: impl Hooks) -> Self {
        self.hooks.push(Arc::new(hooks));
        self
    }
}

impl Hooks for FanOut {
    fn on_event(&self, event: &Event<'_>) {
        for hooks in &self.hooks {
            contain::call(|| hooks.on_event(event));
        }
    }

    fn on_measure(&self, namespace: &str, measure: Measure) {
        for hooks in &self.hooks {
            contain::call(|| hooks.on_measure(namespace, measure));
        }
    }

    fn span(&self, activity: &Activity<'_>) -> Option<Box<dyn Span>> {
        let spans: Vec<_> =
            self.hooks.iter().filter_map(|hooks| contain::call(|| hooks.span(activity))?).collect();
        if spans.is_empty() { None } else { Some(Box::new(Spans(spans))) }
    }

    /// Flushes all at once, so that a slow hook does not hold up the others.
    fn flush(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            join_all(self.hooks.iter().map(|hooks| contain::flush(&**hooks))).await;
        })
    }
}

impl fmt::Debug for FanOut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FanOut").field("hooks", &self.hooks.len()).finish()
    }
}

/// Nested spans: the first is entered first, and left and ended last.
struct Spans(Vec<Box<dyn Span>>);

impl Span for Spans {
    fn enter(&self) {
        for span in &self.0 {
            contain::call(|| span.enter());
        }
    }

    fn exit(&self) {
        for span in self.0.iter().rev() {
            contain::call(|| span.exit());
        }
    }
}

impl Drop for Spans {
    fn drop(&mut self) {
        while let Some(span) = self.0.pop() {
            contain::call(|| drop(span));
        }
    }
}
