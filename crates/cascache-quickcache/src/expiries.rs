//! Finds the entries of one shard that have expired, a few at a time.
//!
//! Each insert joins a ring. Once something in it is due, a pass goes round it in steps, one step
//! for each call on the table. Nothing leaves the ring when its entry is replaced or evicted, so
//! inserts prune it whenever it is twice as long as the shard.

use std::{collections::VecDeque, time::Duration};

use cascache_core::Timestamp;

use crate::key::Id;

/// The most places in the ring that one call looks at, and the most entries that it frees.
pub(crate) const STEP: usize = 256;
pub(crate) const MOST_DUE: usize = 32;

/// The ring is not pruned below this length.
pub(crate) const SLACK: usize = 2 * STEP;

/// The rest between passes: this, and as much again for each 100,000 places.
const REST: Duration = Duration::from_secs(1);

/// About a millisecond of nanoseconds.
const SERIALS: u64 = 1 << 20;

/// Later times are cut to this one, which leaves room for the serial number and is never reached.
const NEVER: u64 = u64::MAX - 2 * SERIALS;

/// When an entry may be freed. It is rounded up by a serial number, so it also tells an entry from
/// an earlier one of the same key.
#[derive(Clone, Copy)]
pub(crate) struct Due(Timestamp);

impl Due {
    /// For an entry that is of no use from `until` on.
    pub(crate) fn new(until: Timestamp, serial: u64) -> Self {
        let rounded = until.as_nanos().min(NEVER) | (SERIALS - 1);
        Self(Timestamp::from_nanos(rounded + 1 + serial % SERIALS))
    }

    /// The part that the entry keeps. If a later one has the same, it is only freed early.
    pub(crate) fn mark(self) -> u32 {
        self.0.as_nanos() as u32
    }
}

pub(crate) struct Expiries {
    places: VecDeque<(Id, Due)>,
    /// The places that the current pass has yet to look at.
    left: usize,
    /// The soonest that is due of all that have joined the back since the pass began.
    soonest: Timestamp,
    rests_until: Timestamp,
}

impl Expiries {
    pub(crate) fn new() -> Self {
        let (soonest, rests_until) = (Timestamp::MAX, Timestamp::ZERO);
        Self { places: VecDeque::new(), left: 0, soonest, rests_until }
    }

    /// Notes an entry that has been inserted into a shard of `len`. `holds` asks that shard.
    pub(crate) fn note(&mut self, id: Id, due: Due, len: usize, holds: impl Fn(Id, Due) -> bool) {
        if due.0.as_nanos() > NEVER {
            return;
        }
        self.push(id, due);
        if self.places.len() > 2 * len + SLACK {
            for _ in 0..STEP {
                if let Some((id, due)) = self.pop().filter(|(id, due)| holds(*id, *due)) {
                    self.push(id, due);
                }
            }
        }
    }

    pub(crate) fn next_step(&self) -> Timestamp {
        if self.left > 0 { Timestamp::ZERO } else { self.soonest.max(self.rests_until) }
    }

    /// Takes one step of the pass, unless it is too soon, and returns what is due.
    pub(crate) fn step(&mut self, now: Timestamp) -> Vec<(Id, Due)> {
        let mut found = Vec::new();
        if now < self.next_step() {
            return found;
        }
        if self.left == 0 {
            (self.left, self.soonest) = (self.places.len(), Timestamp::MAX);
        }
        for _ in 0..STEP.min(self.left) {
            match self.pop() {
                Some((id, due)) if now < due.0 => self.push(id, due),
                place => found.extend(place),
            }
            if found.len() == MOST_DUE {
                break;
            }
        }
        if self.left == 0 {
            let len = self.places.len();
            self.places.shrink_to(2 * len);
            self.rests_until = now.after(REST.mul_f64(1.0 + len as f64 / 1e5));
        }
        found
    }

    fn push(&mut self, id: Id, due: Due) {
        // Doubling would leave a third of the ring unused.
        if self.places.len() == self.places.capacity() {
            self.places.reserve_exact(self.places.len() / 8 + 16);
        }
        self.soonest = self.soonest.min(due.0);
        self.places.push_back((id, due));
    }

    fn pop(&mut self) -> Option<(Id, Due)> {
        self.left = self.left.saturating_sub(1);
        self.places.pop_front()
    }
}
