//! Finds the entries of a table that have expired, a few at a time.
//!
//! Each insert joins a ring. Once something in it is due, a pass goes round it in steps, one step
//! for each call on the table. Nothing leaves the ring when its entry is replaced or evicted, so
//! inserts prune it whenever it is twice as long as the table.

use std::{collections::VecDeque, time::Duration};

use cascache_core::Timestamp;
use parking_lot::Mutex;

use crate::{alarm::Alarm, key::Id};

/// The most places in the ring that one call looks at, and the most entries that it frees.
pub(crate) const STEP: usize = 256;
pub(crate) const MOST_DUE: usize = 32;

/// The ring is not pruned below this length.
pub(crate) const SLACK: usize = 1024;

/// The rest between passes: this, and as much again for each million places.
const REST: Duration = Duration::from_secs(1);

/// About a millisecond of nanoseconds.
const SERIALS: u64 = 1 << 20;

/// Later times are cut to this one, which leaves room for the serial number and is never reached.
const NEVER: u64 = u64::MAX - 2 * SERIALS;

/// When an entry may be freed. It is rounded up by a serial number, so it also tells an entry from
/// an earlier one of the same key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Due(Timestamp);

impl Due {
    /// The mark of an entry that is of no use from `until` on.
    pub(crate) fn new(until: Timestamp, serial: u64) -> Self {
        let rounded = until.as_nanos().min(NEVER) | (SERIALS - 1);
        Self(Timestamp::from_nanos(rounded + 1 + serial % SERIALS))
    }
}

pub(crate) struct Expiries(Mutex<Ring>);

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
        Self(Mutex::new(ring))
    }

    /// Notes an entry that has been inserted. `len` and `holds` ask the table.
    pub(crate) fn push(
        &self,
        id: Id,
        due: Due,
        alarm: &Alarm,
        len: impl FnOnce() -> usize,
        holds: impl Fn(Id, Due) -> bool,
    ) {
        if due.0.as_nanos() > NEVER {
            return;
        }
        let mut ring = self.0.lock();
        ring.push(id, due);
        alarm.set(due.0.max(ring.rests_until));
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

    /// Takes one step of the pass, unless it is too soon or another thread is, and returns what is
    /// due.
    pub(crate) fn step(&self, now: Timestamp, alarm: &Alarm) -> Vec<(Id, Due)> {
        let Some(mut ring) = self.0.try_lock() else {
            alarm.set(now);
            return Vec::new();
        };
        let found = if now >= ring.next_step() { ring.step(now) } else { Vec::new() };
        alarm.set(ring.next_step());
        found
    }
}

impl Ring {
    fn next_step(&self) -> Timestamp {
        if self.left > 0 { Timestamp::ZERO } else { self.soonest.max(self.rests_until) }
    }

    fn step(&mut self, now: Timestamp) -> Vec<(Id, Due)> {
        if self.left == 0 {
            (self.left, self.soonest) = (self.places.len(), Timestamp::MAX);
        }
        let mut found = Vec::new();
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
            self.rests_until = now.after(REST.mul_f64(1.0 + len as f64 / 1e6));
        }
        found
    }

    fn push(&mut self, id: Id, due: Due) {
        self.soonest = self.soonest.min(due.0);
        self.places.push_back((id, due));
    }

    fn pop(&mut self) -> Option<(Id, Due)> {
        self.left = self.left.saturating_sub(1);
        self.places.pop_front()
    }
}
