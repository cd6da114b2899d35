//! Finds the entries of a table that have expired, a few at a time.
//!
//! Each insert joins a ring. Once something in it is due, a pass goes round it in steps, one step
//! for each call on the table. Nothing leaves the ring when its entry is replaced or evicted, so
//! inserts prune it whenever it is twice as long as the table.

use std::{
    collections::VecDeque,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use cascache_core::Timestamp;
use parking_lot::Mutex;

use crate::key::Id;

/// The most places in the ring that one call looks at, and the most entries that it frees.
const STEP: usize = 256;
const MOST_DUE: usize = 32;

/// The ring is not pruned below this length.
const SLACK: usize = 1024;

/// The rest between passes: this, and as much again for each million places.
const REST: Duration = Duration::from_secs(1);

/// About a millisecond of nanoseconds.
const SERIALS: u64 = 1 << 20;

/// When an entry may be freed. It is rounded up by a serial number, so it also tells an entry from
/// an earlier one of the same key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Due(Timestamp);

impl Due {
    /// The mark of an entry that is of no use from `until` on.
    pub(crate) fn new(until: Timestamp, serial: u64) -> Self {
        let rounded = until.as_nanos() | (SERIALS - 1);
        Self(Timestamp::from_nanos(rounded.saturating_add(1 + serial % SERIALS)))
    }
}

pub(crate) struct Expiries {
    next_step: AtomicU64,
    ring: Mutex<Ring>,
}

struct Ring {
    places: VecDeque<(Id, Due)>,
    /// The places that the current pass has yet to look at.
    left: usize,
    /// The soonest that is due of all that have joined the back since the pass began.
    soonest: Timestamp,
    rests_until: Timestamp,
    prune_at: usize,
}

impl Expiries {
    pub(crate) fn new() -> Self {
        let ring = Ring {
            places: VecDeque::new(),
            left: 0,
            soonest: Timestamp::MAX,
            rests_until: Timestamp::ZERO,
            prune_at: SLACK,
        };
        Self { next_step: AtomicU64::new(u64::MAX), ring: Mutex::new(ring) }
    }

    /// Notes an entry that has been inserted. `len` and `holds` ask the table.
    pub(crate) fn push(
        &self,
        id: Id,
        due: Due,
        len: impl FnOnce() -> usize,
        holds: impl Fn(Id, Due) -> bool,
    ) {
        if due.0 == Timestamp::MAX {
            return;
        }
        let mut ring = self.ring.lock();
        ring.push(id, due);
        let next_step = due.0.max(ring.rests_until).as_nanos();
        if next_step < self.next_step.load(Relaxed) {
            self.next_step.store(next_step, Relaxed);
        }
        if ring.places.len() > ring.prune_at {
            ring.prune_at = 2 * len() + SLACK;
        }
        if ring.places.len() > ring.prune_at {
            for _ in 0..STEP {
                if let Some((id, due)) = ring.pop().filter(|(id, due)| holds(*id, *due)) {
                    ring.push(id, due);
                }
            }
        }
    }

    #[inline]
    pub(crate) fn wants_step(&self, now: Timestamp) -> bool {
        now.as_nanos() >= self.next_step.load(Relaxed)
    }

    /// Takes one step of the pass, unless another thread is, and returns what is due.
    pub(crate) fn step(&self, now: Timestamp) -> Vec<(Id, Due)> {
        let Some(mut ring) = self.ring.try_lock() else { return Vec::new() };
        if ring.left == 0 {
            (ring.left, ring.soonest) = (ring.places.len(), Timestamp::MAX);
        }
        let mut found = Vec::new();
        for _ in 0..STEP.min(ring.left) {
            match ring.pop() {
                Some((id, due)) if now < due.0 => ring.push(id, due),
                place => found.extend(place),
            }
            if found.len() == MOST_DUE {
                break;
            }
        }
        if ring.left == 0 {
            let len = ring.places.len();
            ring.places.shrink_to(2 * len);
            ring.rests_until = now.after(REST.mul_f64(1.0 + len as f64 / 1e6));
            self.next_step.store(ring.soonest.max(ring.rests_until).as_nanos(), Relaxed);
        }
        found
    }
}

impl Ring {
    fn push(&mut self, id: Id, due: Due) {
        self.soonest = self.soonest.min(due.0);
        self.places.push_back((id, due));
    }

    fn pop(&mut self) -> Option<(Id, Due)> {
        self.left = self.left.saturating_sub(1);
        self.places.pop_front()
    }
}
