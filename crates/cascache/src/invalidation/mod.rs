//! The invalidate path.
//!
//! An invalidation that fails or is dropped becomes a debt: this process bypasses what it covers
//! and retries in the background until it lands.

mod backlog;
mod invalidator;
mod recent;

use std::{borrow::Cow, sync::Arc};

pub use backlog::PendingInvalidations;
use cascache_core::Error;
pub(crate) use invalidator::{Backing, Cause, Invalidator, Reach};
pub(crate) use recent::RecentTags;
use tokio::runtime::Handle;

use crate::target::Target;

/// An invalidation of a cache and those that it loads from. The layers that it does not finish
/// become debts, however it ends.
pub(crate) struct Invalidation<'a, 't> {
    layers: Cow<'a, [Arc<Invalidator>]>,
    done: usize,
    target: &'a Target<'t>,
    cause: Cause,
    runtime: Option<Handle>,
}

impl<'a, 't> Invalidation<'a, 't> {
    /// `layers` has the deepest first, so that none is refilled from a stale one.
    #[inline]
    pub(crate) fn begin(
        layers: Cow<'a, [Arc<Invalidator>]>,
        target: &'a Target<'t>,
        cause: Cause,
    ) -> Self {
        let done = if target.count() == 0 { layers.len() } else { 0 };
        Self { layers, done, target, cause, runtime: Handle::try_current().ok() }
    }

    pub(crate) async fn run(mut self, reach: Reach) -> Result<(), Error> {
        let mut outcome = Ok(());
        for layer in &self.layers[self.done..] {
            let began = layer.mark();
            let erased = layer.erase(self.target, reach).await;
            layer.conclude(self.target, began, &erased);
            // A layer above a failed one is still tried, but remains owed.
            outcome = outcome.and(erased);
            self.done += usize::from(outcome.is_ok());
        }
        outcome
    }
}

impl Drop for Invalidation<'_, '_> {
    fn drop(&mut self) {
        for at in self.done..self.layers.len() {
            let below = &self.layers[self.done..at];
            self.layers[at].owe(self.target, self.cause, below, self.runtime.as_ref());
        }
    }
}
