//! The keys that last held a large value, whose reads are kept from holding up the others.

use std::{
    collections::HashSet,
    hash::BuildHasher,
    sync::atomic::{AtomicBool, Ordering},
};

use parking_lot::RwLock;

/// A value of this size holds up what is behind it: for 20 ms at 100 Mbit/s.
pub(crate) const LARGE: usize = 256 * 1024;

/// When there are more, all are forgotten and learnt again.
const CAPACITY: usize = 4096;

/// It keeps hashes. A wrong answer only sends a command on the other connection.
#[derive(Default)]
pub(super) struct LargeKeys {
    /// Spares the lock and the hashing where no value is large.
    any: AtomicBool,
    hashes: RwLock<HashSet<u64>>,
}

impl LargeKeys {
    #[inline]
    pub(super) fn contains(&self, key: &[u8]) -> bool {
        self.any.load(Ordering::Relaxed) && self.look_up(key)
    }

    #[inline]
    pub(super) fn note(&self, key: &[u8], size: usize) {
        if self.contains(key) != (size >= LARGE) {
            self.change(key, size);
        }
    }

    #[cold]
    fn look_up(&self, key: &[u8]) -> bool {
        let hashes = self.hashes.read();
        hashes.contains(&hashes.hasher().hash_one(key))
    }

    #[cold]
    fn change(&self, key: &[u8], size: usize) {
        let mut hashes = self.hashes.write();
        let hash = hashes.hasher().hash_one(key);
        if size < LARGE {
            hashes.remove(&hash);
        } else {
            if hashes.len() == CAPACITY {
                hashes.clear();
            }
            hashes.insert(hash);
        }
        self.any.store(!hashes.is_empty(), Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_forgotten_when_it_shrinks_or_when_there_are_too_many() {
        let large = LargeKeys::default();
        large.note(b"key", LARGE);
        assert!(large.contains(b"key") && !large.contains(b"other"));
        large.note(b"key", LARGE - 1);
        assert!(!large.contains(b"key"));

        (0..=CAPACITY).for_each(|index| large.note(&index.to_be_bytes(), LARGE));
        assert_eq!(large.hashes.read().len(), 1);
    }
}
