//! The cap on a cache's concurrent loads.

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::engine::waits::{Node, Wait};

pub(super) struct Permits {
    semaphore: Semaphore,
    node: Node,
}

pub(super) struct Permit<'a> {
    /// It had to be waited for.
    pub(super) queued: bool,
    // In this order, so that the permit is not passed on while this load still counts as holding it.
    _holding: Wait,
    _permit: SemaphorePermit<'a>,
}

impl Permits {
    pub(super) fn new(loads: usize) -> Self {
        Self { semaphore: Semaphore::new(loads.min(Semaphore::MAX_PERMITS)), node: Node::new() }
    }

    /// A permit for `load`. It goes without one if a load that holds one is waiting for it.
    pub(super) async fn acquire(&self, load: Node) -> Option<Permit<'_>> {
        let (permit, queued) = match self.semaphore.try_acquire() {
            Ok(permit) => (permit, false),
            Err(_) => {
                let _queued = load.try_wait_for(self.node)?;
                (self.semaphore.acquire().await.ok()?, true)
            }
        };
        Some(Permit { queued, _holding: self.node.wait_for(load), _permit: permit })
    }
}
