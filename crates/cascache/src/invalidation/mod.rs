//! The invalidate path.
//!
//! An invalidation that fails or is dropped becomes a debt: this process bypasses what it covers
//! and retries in the background until it lands.

mod backlog;
mod invalidator;

use std::sync::Arc;

pub use backlog::PendingInvalidations;
use cascache_core::Error;
pub(crate) use invalidator::Invalidator;
use tokio::runtime::Handle;

use crate::target::Target;

/// Invalidates a cache and those that it loads from. `layers` has the deepest first, so that none
/// is refilled from a stale one.
pub(crate) async fn invalidate_layers(
    layers: &[Arc<Invalidator>],
    target: &Target,
) -> Result<(), Error> {
    if target.count() == 0 {
        return Ok(());
    }
    let runtime = Handle::try_current().ok();
    let mut unfinished = Unfinished { layers, done: 0, target, runtime };
    let mut outcome = Ok(());
    for layer in layers {
        // A layer above a failed one is still tried, but remains owed.
        outcome = outcome.and(layer.attempt(target).await);
        unfinished.done += usize::from(outcome.is_ok());
    }
    outcome
}

/// Turns the layers that an invalidation did not finish into debts, however it ended.
struct Unfinished<'a> {
    layers: &'a [Arc<Invalidator>],
    done: usize,
    target: &'a Target,
    runtime: Option<Handle>,
}

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        for at in self.done..self.layers.len() {
            self.layers[at].owe(self.target, &self.layers[self.done..at], self.runtime.as_ref());
        }
    }
}
