//! How a cache is watched.

use std::{sync::Arc, time::Duration};

use crate::{
    BoxFuture,
    event::{Event, LoadReason, Scope},
};

/// Receives what a cache does.
///
/// Hooks run on the caller's task, so they must not block. A panic in one is caught and breaks
/// no cache call.
pub trait Hooks: Send + Sync + 'static {
    /// Something happened.
    fn on_event(&self, event: &Event<'_>);

    /// The cache `namespace` has a figure that no event carries.
    fn on_measure(&self, namespace: &str, measure: Measure) {
        let _ = (namespace, measure);
    }

    /// A load or an invalidation begins. The span, if any, is dropped when it ends.
    fn span(&self, activity: &Activity<'_>) -> Option<Box<dyn Span>> {
        let _ = activity;
        None
    }

    /// Delivers any events that are still queued. `Cache::close` waits for it.
    fn flush(&self) -> BoxFuture<'_, ()> {
        Box::pin(std::future::ready(()))
    }
}

impl<H: Hooks + ?Sized> Hooks for Arc<H> {
    fn on_event(&self, event: &Event<'_>) {
        (**self).on_event(event);
    }

    fn on_measure(&self, namespace: &str, measure: Measure) {
        (**self).on_measure(namespace, measure);
    }

    fn span(&self, activity: &Activity<'_>) -> Option<Box<dyn Span>> {
        (**self).span(activity)
    }

    fn flush(&self) -> BoxFuture<'_, ()> {
        (**self).flush()
    }
}

/// A figure for metrics.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Measure {
    /// The hit that has just been reported was on a cached absence.
    AbsenceHit,
    /// The load of a key has ended, with this many callers: its leader and those who waited.
    Callers(usize),
    /// The entries that `in_memory` or the near cache holds. It comes with other events, at most
    /// once a second, and at `close`.
    Entries(u64),
    /// Their weight. It comes with `Entries`.
    Weight(u64),
    /// How many have been evicted since the last such figure. It comes with `Entries`.
    Evictions(u64),
    /// How long ago the last complete pass over the source's log began. It comes with
    /// [`Followed`](crate::event::EventKind::Followed).
    PassAge(Duration),
    /// A call on a strict cache has waited for a pass.
    PassWait {
        /// How long it waited.
        duration: Duration,
        /// The pass failed or took too long, so the call missed.
        gave_up: bool,
    },
    /// How many calls on a strict cache one pass served. It comes with the next pass.
    PassReads(u64),
}

/// The context of one [`Activity`]. It is entered and left around each poll, on that thread.
pub trait Span: Send + Sync {
    /// The activity is about to be polled.
    fn enter(&self);

    /// The poll has returned.
    fn exit(&self);
}

/// Work that takes time.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Activity<'a> {
    /// The cache's namespace.
    pub namespace: &'a str,
    /// The key or tag, when there is exactly one. It is the user's text and may be sensitive.
    pub key: Option<&'a str>,
    /// How many keys or tags it covers.
    pub keys: usize,
    /// What is being done.
    pub kind: ActivityKind,
}

impl<'a> Activity<'a> {
    /// An activity over `keys` keys.
    pub fn new(namespace: &'a str, key: Option<&'a str>, keys: usize, kind: ActivityKind) -> Self {
        Self { namespace, key, keys, kind }
    }
}

/// The kinds of [`Activity`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ActivityKind {
    /// A call of a loader.
    Load(LoadReason),
    /// An invalidation, including any wait for near caches.
    Invalidate(Scope),
}
