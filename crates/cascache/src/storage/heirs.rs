//! Tells the caches that derive from one what has been invalidated in it, so that they can free what
//! they built from that. It only saves memory: the fences decide what is served.

use std::sync::Weak;

use cascache_core::Namespace;
use parking_lot::RwLock;
use smallvec::SmallVec;

use crate::target::Target;

/// A storage that may hold values which were built from another cache's, or from its own.
pub(crate) trait Heir: Send + Sync {
    /// The target, which is of `namespace`, has been invalidated.
    fn note_ended_inputs(&self, _namespace: &Namespace, _target: &Target) {}
}

/// The heirs of one cache. One that has been dropped leaves when the next is added.
#[derive(Default)]
pub(crate) struct Heirs(RwLock<Vec<Weak<dyn Heir>>>);

impl Heirs {
    pub(crate) fn add(&self, heir: Weak<dyn Heir>) {
        let mut heirs = self.0.write();
        heirs.retain(|heir| heir.strong_count() > 0);
        heirs.push(heir);
    }

    pub(super) fn tell(&self, namespace: &Namespace, target: &Target) {
        // These may be the last handles, so they are dropped after the lock.
        let heirs: SmallVec<[_; 4]> = self.0.read().iter().filter_map(Weak::upgrade).collect();
        heirs.iter().for_each(|heir| heir.note_ended_inputs(namespace, target));
    }
}
