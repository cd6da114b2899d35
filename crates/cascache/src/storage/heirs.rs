//! Tells the caches that derive from one what has been invalidated in it, so that they can free what
//! they built from that. It only saves memory: the fences decide what is served.

use std::sync::Weak;

use cascache_core::Namespace;
use parking_lot::RwLock;

use super::Fences;
use crate::target::Target;

/// The other caches that derive from one. One that has been dropped leaves when the next is added.
#[derive(Default)]
pub(crate) struct Heirs(RwLock<Vec<Weak<dyn Fences>>>);

impl Heirs {
    pub(crate) fn add(&self, heir: Weak<dyn Fences>) {
        let mut heirs = self.0.write();
        heirs.retain(|heir| heir.strong_count() > 0);
        heirs.push(heir);
    }

    pub(super) fn tell(&self, namespace: &Namespace, target: &Target<'_>) {
        // These may be the last handles, so they are dropped after the lock.
        let heirs: Vec<_> = self.0.read().iter().filter_map(Weak::upgrade).collect();
        heirs.iter().for_each(|heir| heir.note_ended_inputs(namespace, target));
    }
}
