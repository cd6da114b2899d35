//! The caches that this one loads from. Every handle of a cache shares them, so that none can
//! invalidate the top alone.

use std::{slice, sync::Arc};

use cascache_core::Error;

use super::{CacheId, Engine};
use crate::{invalidation::invalidate_layers, storage::Value, target::Target};

impl<V: Value> Engine<V> {
    /// Makes `lower` a layer of this cache from now on.
    pub(crate) fn stack_on(&self, lower: &Arc<Self>) {
        let mut below = self.below.write();
        if lower.id() != self.id() && below.iter().all(|known| known.id() != lower.id()) {
            below.push(Arc::clone(lower));
        }
    }

    /// Every layer under this one, once each, deepest first.
    pub(crate) fn lower_layers(&self) -> Vec<Arc<Self>> {
        let mut layers = Vec::new();
        if !self.below.read().is_empty() {
            self.descend(&mut vec![self.id()], &mut layers);
        }
        layers
    }

    fn descend(&self, met: &mut Vec<CacheId>, layers: &mut Vec<Arc<Self>>) {
        let below = self.below.read().clone();
        for lower in below {
            if !met.contains(&lower.id()) {
                met.push(lower.id());
                lower.descend(met, layers);
                layers.push(lower);
            }
        }
    }

    /// Invalidates the target in every layer.
    pub(crate) async fn invalidate(&self, target: &Target) -> Result<(), Error> {
        let lower = self.lower_layers().into_iter();
        let mut stack: Vec<_> = lower.map(|layer| Arc::clone(&layer.invalidator)).collect();
        let mut layers = slice::from_ref(&self.invalidator);
        if !stack.is_empty() {
            stack.extend_from_slice(layers);
            layers = &stack;
        }
        invalidate_layers(layers, target).await
    }
}
