//! Whether a cache may be read. Its own calls ask here, and so do those of the caches that derive
//! from it.
//!
//! Two things stand in the way of a read: a source that the cache has not caught up with, and an
//! invalidation that this process still owes.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use cascache_core::{KeyKind, Moment, source::Subscription};

use super::{gate::Gate, strictness::Strictness};
use crate::{invalidation::Invalidator, observer::Observer, storage::Fences};

/// Tells the caches of one process apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct CacheId(u64);

impl CacheId {
    pub(super) fn new() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Relaxed))
    }
}

/// What a call knows of how far its cache is behind the sources.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Currency {
    /// It has waited for no pass, so each look asks the cache's gate, if there is one.
    Lagging,
    /// All that committed before it began has been invalidated.
    Current,
    /// Its pass failed, so it uses nothing that is cached.
    Behind,
}

/// The parts of a cache that do not depend on the type of its values.
#[derive(Clone)]
pub(crate) struct Access {
    pub(super) id: CacheId,
    pub(super) observer: Arc<Observer>,
    pub(super) fences: Arc<dyn Fences>,
    pub(crate) invalidator: Arc<Invalidator>,
    /// It has one if it has a source.
    pub(super) gate: Option<Arc<Gate>>,
    pub(super) strictness: Arc<Strictness>,
}

impl Access {
    /// Whether every source has said in advance that a read at `now` may go ahead.
    #[inline]
    pub(super) fn is_open(&self, now: impl FnOnce() -> Moment) -> bool {
        self.gate.as_ref().is_none_or(|gate| gate.is_open(now()))
    }

    /// Whether this entry or tag may be read now, without waiting.
    pub(super) fn allows(&self, kind: KeyKind, name: &str) -> bool {
        self.is_open(|| self.observer.now()) && !self.invalidator.owes(kind, name)
    }

    /// Whether a call with this currency may read what is not owed.
    pub(super) async fn admits(&self, currency: Currency) -> bool {
        match (currency, &self.gate) {
            (Currency::Lagging, Some(gate)) => gate.admits(self.observer.now()).await,
            _ => currency != Currency::Behind,
        }
    }

    /// One for each source, in the order in which the builder was given them.
    pub(super) fn subscriptions(&self) -> impl Iterator<Item = &dyn Subscription> {
        self.gate.iter().flat_map(|gate| gate.subscriptions())
    }

    /// Each source's id, if it has passes.
    pub(super) fn source_ids(&self) -> impl Iterator<Item = Option<u64>> {
        self.subscriptions().map(|source| Some(source.passes()?.source_id()))
    }

    /// Whether it has the source with this id.
    pub(super) fn follows(&self, source: u64) -> bool {
        self.source_ids().any(|id| id == Some(source))
    }

    /// Whether it has been closed, and so follows its sources no longer.
    pub(super) fn is_shut(&self) -> bool {
        self.gate.as_ref().is_some_and(|gate| gate.is_shut())
    }
}
