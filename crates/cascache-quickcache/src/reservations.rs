//! Fences that have no record, and the making of new ones.

use std::{collections::HashMap, mem::take};

use cascache_core::{Error, Fence};

use crate::key::{Id, Seed};

/// A store's fences are numbers, so that a record spends one word on its own.
#[inline]
pub(crate) fn fence_of(number: u64) -> Fence {
    Fence::from_bytes(u128::from(number).to_ne_bytes())
}

#[inline]
pub(crate) fn number_of(fence: Fence) -> u64 {
    u128::from_ne_bytes(*fence.as_bytes()) as u64
}

/// Held by hash. Two keys with one hash only invalidate each other.
///
/// When the newer map is full, the older one's fences end and the newer takes its place. So a fence
/// outlasts `capacity` others after its last use, and costs no allocation.
pub(crate) struct Reservations {
    newer: HashMap<Id, u64, Seed>,
    older: HashMap<Id, u64, Seed>,
    capacity: usize,
    last_minted: Option<u64>,
}

impl Reservations {
    pub(crate) fn new(capacity: usize) -> Self {
        let (newer, older) = Default::default();
        Self { newer, older, capacity, last_minted: None }
    }

    /// Counts up from a random number. That saves a system call, and is safe only because these
    /// fences never leave the process: a forked one repeats them, but in its own copy of the store.
    fn mint(&mut self) -> Result<Fence, Error> {
        let last = self.last_minted.map_or_else(|| Fence::mint().map(number_of), Ok)?;
        Ok(fence_of(*self.last_minted.insert(last.wrapping_add(1))))
    }

    /// It counts as a use.
    #[inline]
    pub(crate) fn get(&mut self, id: Id) -> Option<Fence> {
        self.end(id).inspect(|&fence| self.hold(id, fence))
    }

    pub(crate) fn create(&mut self, id: Id) -> Result<Fence, Error> {
        self.mint().inspect(|&fence| self.hold(id, fence))
    }

    pub(crate) fn hold(&mut self, id: Id, fence: Fence) {
        if self.newer.len() >= self.capacity {
            self.older = take(&mut self.newer);
        }
        self.newer.insert(id, number_of(fence));
    }

    /// Returns the fence that it has ended.
    #[inline]
    pub(crate) fn end(&mut self, id: Id) -> Option<Fence> {
        let end = |fences: &mut HashMap<_, _, _>| {
            if fences.is_empty() { None } else { fences.remove(&id) }
        };
        let (newer, older) = (end(&mut self.newer), end(&mut self.older));
        newer.or(older).map(fence_of)
    }

    pub(crate) fn clear(&mut self) {
        (self.newer, self.older) = Default::default();
    }
}
