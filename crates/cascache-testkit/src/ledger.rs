//! The rule by which every stale read is counted.

use std::collections::HashMap;

/// What reads of a row are owed from some moment on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Floor {
    /// The lowest version that is not stale.
    pub version: u64,
    /// It binds the reads that start later than this.
    pub since: u64,
}

/// Judges reads against the writes that had finished before them.
///
/// Times are on any one clock or counter. A version is any number that rises with a row's writes:
///
/// | a read's version | a write's [`Floor`] |
/// | --- | --- |
/// | the row's own counter | what the write set it to, since its invalidation returned |
/// | when the value's load began | when the invalidation was called, since it returned |
///
/// Floors may come in any order, but raise each one before judging the reads that it binds. The
/// ledger keeps nothing of a read, and 16 bytes of a floor until it may
/// [forget](Self::forget_before) it.
///
/// ```
/// use cascache_testkit::{Floor, Ledger};
///
/// let (mut ledger, row) = (Ledger::default(), 7);
/// ledger.raise(row, Floor { version: 2, since: 100 });
/// assert!(ledger.broken_by(row, 1, 101).is_some());
/// assert!(ledger.broken_by(row, 1, 99).is_none());
/// ```
#[derive(Clone, Debug, Default)]
pub struct Ledger {
    /// Each row's floors, in the order of both time and version.
    rows: HashMap<usize, Vec<Floor>>,
    horizon: u64,
}

impl Ledger {
    /// Records a write of `row`.
    pub fn raise(&mut self, row: usize, floor: Floor) {
        let floors = self.rows.entry(row).or_default();
        let at = floors.partition_point(|it| it.since <= floor.since);
        // Writers can return in another order than they wrote in.
        if floors[..at].last().is_none_or(|earlier| earlier.version < floor.version) {
            let outdone = floors[at..].partition_point(|later| later.version <= floor.version);
            floors.splice(at..at + outdone, [floor]);
        }
        let binding_all = floors.partition_point(|it| it.since < self.horizon);
        floors.drain(..binding_all.saturating_sub(1));
    }

    /// The first floor that makes it stale for a read which began at `started` to give `version`.
    ///
    /// # Panics
    /// If `started` is before a time that was given to [`forget_before`](Self::forget_before).
    pub fn broken_by(&self, row: usize, version: u64, started: u64) -> Option<Floor> {
        assert!(started >= self.horizon, "the ledger has forgotten the time {started}");
        let floors = self.rows.get(&row)?;
        let binding = &floors[..floors.partition_point(|it| it.since < started)];
        binding.get(binding.partition_point(|it| it.version <= version)).copied()
    }

    /// Promises that every read which is yet to be judged started at `time` or later. Each row's
    /// next write then drops the floors that such reads do not need.
    pub fn forget_before(&mut self, time: u64) {
        self.horizon = self.horizon.max(time);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ledger(floors: &[(u64, u64)]) -> Ledger {
        let mut ledger = Ledger::default();
        floors.iter().for_each(|&(version, since)| ledger.raise(0, Floor { version, since }));
        ledger
    }

    #[test]
    fn an_old_version_is_stale_only_once_the_invalidation_has_returned() {
        let ledger = ledger(&[(1, 100)]);
        assert_eq!(ledger.broken_by(0, 0, 101), Some(Floor { version: 1, since: 100 }));
        for (row, version, started) in [(0, 0, 100), (0, 1, 101), (0, 2, 101), (1, 0, 101)] {
            assert_eq!(ledger.broken_by(row, version, started), None);
        }
    }

    #[test]
    fn a_read_is_stale_only_after_an_invalidation_that_its_load_preceded() {
        // Invalidations ran from 10 to 50 and from 20 to 30.
        let ledger = ledger(&[(10, 50), (20, 30)]);
        let is_stale = |row, loaded, started| ledger.broken_by(row, loaded, started).is_some();
        assert!(is_stale(0, 19, 31) && is_stale(0, 19, 51) && is_stale(0, 5, 31));
        assert!(!is_stale(0, 5, 30), "the read overlapped every invalidation");
        assert!(!is_stale(0, 20, 51), "the load began after every call");
        assert!(!is_stale(1, 5, 51), "another row was invalidated");
    }

    #[test]
    fn the_ledger_agrees_with_a_search_of_every_write() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut any = || (random.usize(..3), random.u64(..40), random.u64(..40));
        for horizon in 0..40 {
            let (mut ledger, writes) = (Ledger::default(), [(); 30].map(|()| any()));
            ledger.forget_before(horizon);
            for (row, version, since) in writes {
                ledger.raise(row, Floor { version, since });
            }
            for (row, version, started) in (0..500).map(|_| any()).filter(|it| it.2 >= horizon) {
                let is_stale =
                    writes.iter().any(|it| it.0 == row && it.1 > version && it.2 < started);
                assert_eq!(ledger.broken_by(row, version, started).is_some(), is_stale);
            }
        }
    }

    #[test]
    fn a_ledger_that_may_forget_does_not_grow() {
        let mut ledger = Ledger::default();
        for time in 0..1000 {
            ledger.forget_before(time);
            ledger.raise(0, Floor { version: time, since: time });
        }
        assert_eq!(ledger.rows[&0].len(), 2);
    }

    #[test]
    #[should_panic(expected = "has forgotten the time 9")]
    fn a_read_from_a_forgotten_time_is_not_called_sound() {
        let mut ledger = Ledger::default();
        ledger.forget_before(10);
        ledger.broken_by(0, 0, 9);
    }
}
