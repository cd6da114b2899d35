//! Which loads wait for which, across all the caches of this process, so that none starts a wait
//! that could never end.
//!
//! A load waits for the loads inside its loader, and for the flights that they wait for. It also
//! waits for a cache's permits, and those wait for each load that holds one. A load that stands
//! alone in a cache with no cap never comes here.

use std::{
    collections::{BTreeSet, HashSet},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use parking_lot::Mutex;

/// Who waits, for whom, and a number that tells repeats apart.
static WAITS: Mutex<BTreeSet<(Node, Node, Node)>> = Mutex::new(BTreeSet::new());

/// A load, or the permits of a cache.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Node(u64);

impl Node {
    pub(super) fn new() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        Self(NEXT.fetch_add(1, Relaxed))
    }

    /// Notes a wait for `other`, which is not waiting for anything yet.
    pub(super) fn wait_for(self, other: Self) -> Wait {
        let wait = (self, other, Self::new());
        WAITS.lock().insert(wait);
        Wait(wait)
    }

    /// Notes a wait for `other`, unless that is itself waiting for this, however indirectly.
    pub(super) fn try_wait_for(self, other: Self) -> Option<Wait> {
        let mut waits = WAITS.lock();
        let (mut open, mut met) = (vec![other], HashSet::new());
        while let Some(node) = open.pop() {
            if node == self {
                return None;
            }
            let from = waits.range((node, Self(0), Self(0))..).take_while(|wait| wait.0 == node);
            open.extend(from.map(|wait| wait.1).filter(|&next| met.insert(next)));
        }
        let wait = (self, other, Self::new());
        waits.insert(wait);
        Some(Wait(wait))
    }
}

/// A wait that lasts until this is dropped.
pub(super) struct Wait((Node, Node, Node));

impl Drop for Wait {
    fn drop(&mut self) {
        WAITS.lock().remove(&self.0);
    }
}
