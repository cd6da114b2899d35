//! Two guesses that each save a miss one round trip. A wrong one costs a load or a round trip, and
//! never the guarantee.

use std::{
    hash::BuildHasher,
    sync::atomic::{
        AtomicU32,
        Ordering::{Relaxed, SeqCst},
    },
};

use foldhash::fast::RandomState;

const COLD_STREAK: u32 = 8;
const FILL_COUNTERS: usize = 4096;

/// Counts misses in a row. A cold cache skips the read and reserves at once, since that returns the
/// entry too. A hit switches back to reads, which are cheaper and can be merged.
#[derive(Default)]
pub(super) struct MissStreak(AtomicU32);

impl MissStreak {
    pub(super) fn is_cold(&self) -> bool {
        self.0.load(Relaxed) >= COLD_STREAK
    }

    pub(super) fn record(&self, missed: bool) {
        let before = self.0.load(Relaxed);
        let after = if missed { COLD_STREAK.min(before + 1) } else { 0 };
        if after != before {
            self.0.store(after, Relaxed);
        }
    }
}

/// Counts the flights that have ended, by the key's hash. While a key's count stands, this process
/// has not filled it, and its leader need not look at the cache again.
pub(super) struct FillCounts(Box<[AtomicU32]>, RandomState);

/// A counter's place, and its count.
#[derive(Clone, Copy)]
pub(super) struct FillCount(u16, u32);

impl FillCounts {
    pub(super) fn new() -> Self {
        Self((0..FILL_COUNTERS).map(|_| AtomicU32::new(0)).collect(), RandomState::default())
    }

    pub(super) fn hash(&self, key: &str) -> u64 {
        self.1.hash_one(key)
    }

    pub(super) fn of(&self, key: &str) -> FillCount {
        let at = self.hash(key) as usize % FILL_COUNTERS;
        FillCount(at as u16, self.0[at].load(SeqCst))
    }

    pub(super) fn stands(&self, FillCount(at, count): FillCount) -> bool {
        self.0[usize::from(at)].load(SeqCst) == count
    }

    pub(super) fn advance(&self, hash: u64) {
        self.0[hash as usize % FILL_COUNTERS].fetch_add(1, SeqCst);
    }
}
