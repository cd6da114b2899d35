//! Whether a cache is strict, and the caches that are strict if it is.

use std::sync::{
    Weak,
    atomic::{AtomicBool, Ordering::SeqCst},
};

use parking_lot::Mutex;

/// A cache can become strict after others have been built on it, by gaining a strict layer.
#[derive(Default)]
pub(super) struct Strictness {
    is_strict: AtomicBool,
    /// Those of the caches that derive from it, or are layers above it.
    dependents: Mutex<Vec<Weak<Self>>>,
}

impl Strictness {
    #[inline]
    pub(super) fn is_strict(&self) -> bool {
        self.is_strict.load(SeqCst)
    }

    /// Makes `dependent` strict now or later, if this cache is.
    pub(super) fn pass_on_to(&self, dependent: Weak<Self>) {
        let mut dependents = self.dependents.lock();
        dependents.retain(|known| known.strong_count() > 0);
        dependents.push(dependent);
        drop(dependents);
        if self.is_strict() {
            self.raise();
        }
    }

    pub(super) fn raise(&self) {
        self.is_strict.store(true, SeqCst);
        let dependents = std::mem::take(&mut *self.dependents.lock());
        dependents.iter().filter_map(Weak::upgrade).for_each(|it| it.raise());
    }
}
