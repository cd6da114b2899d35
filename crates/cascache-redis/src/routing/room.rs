//! Bounds how much may be in flight. A caller that finds no room does not wait.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

/// How many places are free.
pub(super) struct Room(AtomicUsize);

/// Frees its places when dropped.
pub(super) struct Places<'a> {
    room: &'a Room,
    count: usize,
}

impl Room {
    pub(super) fn new(places: usize) -> Self {
        Self(AtomicUsize::new(places))
    }

    #[inline]
    pub(super) fn take(&self, count: usize) -> Option<Places<'_>> {
        self.0.fetch_update(Relaxed, Relaxed, |free| free.checked_sub(count)).ok()?;
        Some(Places { room: self, count })
    }
}

impl Drop for Places<'_> {
    #[inline]
    fn drop(&mut self) {
        self.room.0.fetch_add(self.count, Relaxed);
    }
}
