//! A cache with all that it loads from, since an invalidation reaches all of it.

use std::sync::Arc;

use cascache_core::{Error, source::Subscriber};

use super::feed::Feed;

/// Where a stack keeps its values. It can only grow.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Stack {
    layers: usize,
    /// Whether a part outlives this process, and so needs a cursor in the database.
    pub(super) has_shared: bool,
    /// Whether a part is out of other processes' reach, so that this one must follow for itself.
    pub(super) has_local: bool,
}

impl Stack {
    /// A loader's own store may be of either kind, so it counts as both.
    pub(super) fn of(cache: &Arc<dyn Subscriber>) -> Self {
        let all = with_layers(cache);
        let has =
            |shared| all.iter().any(|it| it.shares_fences() == shared || it.has_loader_store());
        Self { layers: all.len(), has_shared: has(true), has_local: has(false) }
    }

    pub(super) fn or(self, other: Self) -> Self {
        Self {
            layers: self.layers.max(other.layers),
            has_shared: self.has_shared || other.has_shared,
            has_local: self.has_local || other.has_local,
        }
    }
}

pub(super) fn with_layers(cache: &Arc<dyn Subscriber>) -> Vec<Arc<dyn Subscriber>> {
    let mut all = cache.layers();
    all.push(Arc::clone(cache));
    all
}

/// Fails if some part of the stack could keep an old row through a commit, and hand it up later.
pub(super) fn check(cache: &Arc<dyn Subscriber>, feeds: &[Arc<Feed>]) -> Result<(), Error> {
    for layer in with_layers(cache) {
        let fault = if !feeds.iter().any(|feed| feed.is_of(&layer)) {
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
