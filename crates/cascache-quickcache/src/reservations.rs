//! Fences that have no record, and the making of new ones.

use cascache_core::{Error, Fence};
use lru::LruCache;

use crate::key::{ById, Id};

/// Held by hash. Two keys with one hash only invalidate each other.
pub(crate) struct Reservations {
    fences: LruCache<Id, Fence, ById>,
    capacity: usize,
    last_minted: Option<Fence>,
}

impl Reservations {
    pub(crate) fn new(capacity: usize) -> Self {
        let fences = LruCache::unbounded_with_hasher(ById::default());
        Self { fences, capacity, last_minted: None }
    }

    /// Counts up from a random fence. That saves a system call, and is safe only because these
    /// fences never leave the process: a forked one repeats them, but in its own copy of the store.
    pub(crate) fn mint(&mut self) -> Result<Fence, Error> {
        let last = self.last_minted.map_or_else(Fence::mint, Ok)?;
        let next = u128::from_ne_bytes(*last.as_bytes()).wrapping_add(1);
        Ok(*self.last_minted.insert(Fence::from_bytes(next.to_ne_bytes())))
    }

    pub(crate) fn get(&mut self, id: Id) -> Option<Fence> {
        self.fences.get(&id).copied()
    }

    /// Makes room by ending the fence that has gone longest without use.
    pub(crate) fn hold(&mut self, id: Id, fence: Fence) {
        if self.fences.len() >= self.capacity {
            self.fences.pop_lru();
        }
        self.fences.put(id, fence);
    }

    pub(crate) fn end(&mut self, id: Id) {
        self.fences.pop(&id);
    }

    pub(crate) fn clear(&mut self) {
        self.fences.clear();
    }
}
