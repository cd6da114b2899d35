//! A fresh hit in process memory, which neither waits nor allocates.

use std::sync::Arc;

use cascache_core::{Life, Stamp};

use super::{Engine, Options, Policy};
use crate::storage::{Locality, Storage, Value};

/// The result of [`Engine::quick`].
pub(crate) enum Quick<V> {
    /// A fresh value or absence.
    Hit(Option<V>),
    /// Take the full path.
    Undecided,
    /// Take the full path: the entry has been drawn for an early refresh.
    Drawn,
}

/// It knows its storage's type, so the lookup is inlined and only the value is copied out.
pub(super) type Shortcut<V> = Box<dyn Fn(&Engine<V>, &str, Ask<'_>) -> Quick<V> + Send + Sync>;

/// Small enough for registers.
#[derive(Clone, Copy)]
pub(super) struct Ask<'a> {
    options: &'a Options,
    accepts_absence: bool,
    loading: bool,
}

/// The shortcut through `storage`, unless no read could ever take it.
pub(super) fn through<V: Value>(
    storage: &Arc<impl Storage<V>>,
    policy: &Policy<V>,
) -> Option<Shortcut<V>> {
    let (storage, locality) = (Arc::clone(storage), storage.locality());
    if locality == Locality::Remote || !policy.guards.is_empty() || policy.disabled {
        return None;
    }
    let near = locality == Locality::Near;
    Some(Box::new(move |engine, key, ask| engine.peek(&*storage, near, key, ask)))
}

impl<V: Value> Engine<V> {
    /// Answers from process memory if nothing stands in the way.
    ///
    /// Nothing invalid is ever stored, so a hit needs no check of the key.
    #[inline]
    pub(crate) fn quick(
        &self,
        key: &str,
        options: &Options,
        accepts_absence: bool,
        loading: bool,
    ) -> Quick<V> {
        match &self.shortcut {
            Some(shortcut) => shortcut(self, key, Ask { options, accepts_absence, loading }),
            None => Quick::Undecided,
        }
    }

    #[inline]
    fn peek(&self, storage: &impl Storage<V>, near: bool, key: &str, ask: Ask<'_>) -> Quick<V> {
        if self.is_closed() || self.invalidator.is_owing() {
            return Quick::Undecided;
        }
        let now = self.observer.now();
        let ages = &self.policy.ages;
        let take = |value: &mut Option<V>, stamp: &Stamp, life: &Life| {
            let accepted = (ask.accepts_absence || value.is_some()) && ask.options.are_on(stamp);
            if !accepted || !ages.age(value.as_ref(), life, now.wall()).is_fresh() {
                return None;
            }
            if ask.loading && value.is_some() && ages.draws_refresh(life, now.wall()) {
                return Some(Quick::Drawn);
            }
            self.observer.fresh_hit(key, near);
            Some(Quick::Hit(value.take()))
        };
        storage.peek(key, now, take).unwrap_or(Quick::Undecided)
    }
}
