//! The caches of one source, and how they are stacked.

use std::sync::{Arc, Weak};

use cascache_core::{Error, source::Subscriber};
use parking_lot::Mutex;

use super::{
    cache::{FollowedCache, Layers},
    stack::{Stack, with_layers},
};

#[derive(Default)]
pub(super) struct Caches {
    all: Mutex<Vec<Weak<FollowedCache>>>,
    /// Held during a survey, so that an older one cannot overwrite a newer.
    surveying: Mutex<()>,
}

impl Caches {
    pub(super) fn add(&self, cache: &Arc<FollowedCache>) {
        let mut all = self.all.lock();
        all.retain(|known| known.strong_count() > 0);
        all.push(Arc::downgrade(cache));
    }

    pub(super) fn all(&self) -> Vec<Arc<FollowedCache>> {
        self.all.lock().iter().filter_map(Weak::upgrade).collect()
    }

    /// Takes note of what is stacked under each cache now. Returns the caches that are open, and
    /// whether any of their stacks has grown.
    pub(super) fn survey(&self) -> (Vec<Arc<FollowedCache>>, bool) {
        let _surveying = self.surveying.lock();
        let all = self.all();
        let open = all.iter().filter_map(|cache| Some((Arc::clone(cache), cache.subscriber()?)));
        let (open, subscribers): (Vec<_>, Vec<_>) = open.unzip();
        let layers = |subscriber| Layers {
            stack: Stack::of(subscriber),
            fault: check_stack(subscriber, &all).err(),
            ..Layers::default()
        };
        let mut found: Vec<_> = subscribers.iter().map(layers).collect();
        for top in (0..open.len()).filter(|&at| !subscribers[at].layers().is_empty()) {
            for lower in (0..open.len()).filter(|&at| at != top) {
                if found[top].stack.includes(&Arc::downgrade(&subscribers[lower])) {
                    found[top].related.push(Arc::downgrade(&open[lower]));
                    found[lower].related.push(Arc::downgrade(&open[top]));
                    found[lower].is_below = true;
                }
            }
        }
        let mut has_grown = false;
        for (cache, layers) in open.iter().zip(found) {
            has_grown |= cache.set_layers(layers);
        }
        (open, has_grown)
    }
}

/// Fails if some part of the stack could keep an old row through a commit, and hand it up later.
pub(crate) fn check_stack(
    cache: &Arc<dyn Subscriber>,
    followed: &[Arc<FollowedCache>],
) -> Result<(), Error> {
    for layer in with_layers(cache) {
        let fault = if !followed.iter().any(|it| it.is_of(&layer)) {
            "was not built with this source: give it to every layer"
        } else if layer.has_loader_store() {
            "has a loader that keeps values, which no lock holds back: make that store a layer"
        } else if layer.shares_fences() && layer.layers().iter().any(|it| !it.shares_fences()) {
            "is shared, but a layer under it has local fences: put that one on top"
        } else {
            continue;
        };
        let (top, name) = (cache.namespace().name(), layer.namespace().name());
        return Err(Error::config(format!("in the stack of {top:?}, the cache {name:?} {fault}")));
    }
    Ok(())
}
