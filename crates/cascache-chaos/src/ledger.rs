//! Judges every replica's reads against every replica's invalidations.
//!
//! A read is stale if it started after an invalidation returned, and gave a value whose load began
//! before that invalidation was called. Each time is taken on the side that favours the cache, so a
//! process that is held up between a call and the clock cannot make a sound read look stale.

use std::{collections::BTreeMap, fmt, time::Duration};

use crate::{
    Note,
    journal::{Invalidation, Line, Read},
};

/// How many stale reads a report describes.
const EXAMPLES: usize = 8;

/// It grows by 32 bytes a read. The length of a run bounds it.
#[derive(Debug, Default)]
pub(crate) struct Ledger {
    reads: Vec<(usize, Read)>,
    invalidations: BTreeMap<usize, Vec<Invalidation>>,
    notes: BTreeMap<(usize, Note), u64>,
}

impl Ledger {
    pub(crate) fn add(&mut self, replica: usize, line: Line) {
        match line {
            Line::Read(read) => self.reads.push((replica, read)),
            Line::Invalidation(it) => self.invalidations.entry(it.row).or_default().push(it),
            Line::Note(note) => *self.notes.entry((replica, note)).or_default() += 1,
        }
    }

    pub(crate) fn count(&self, replica: usize, note: Note) -> u64 {
        self.notes.get(&(replica, note)).copied().unwrap_or(0)
    }

    pub(crate) fn judge(mut self) -> Report {
        // In the order of their returns, each call stands for the latest call that has returned.
        for row in self.invalidations.values_mut() {
            row.sort_unstable_by_key(|invalidation| invalidation.returned);
            for at in 1..row.len() {
                row[at].called = row[at].called.max(row[at - 1].called);
            }
        }
        let mut report = Report { reads: self.reads.len() as u64, ..Report::default() };
        for (replica, Read { row, started, loaded }) in self.reads {
            let all = self.invalidations.get(&row).map_or(&[][..], Vec::as_slice);
            let earlier = &all[..all.partition_point(|it| it.returned < started)];
            let Some(broken) = earlier.get(earlier.partition_point(|it| it.called <= loaded))
            else {
                continue;
            };
            report.stale += 1;
            if report.examples.len() < EXAMPLES {
                let late = Duration::from_nanos(started - broken.returned);
                let example = format!("replica {replica} read row {row} {late:?} too late");
                report.examples.push(example);
            }
        }
        for ((_, note), count) in self.notes {
            *report.notes.entry(note).or_default() += count;
        }
        report
    }
}

/// The counts of one run, over all of its replicas.
#[derive(Debug, Default)]
pub struct Report {
    /// Values that were read and judged. A batch counts once for each key.
    pub reads: u64,
    /// Reads that broke the guarantee.
    pub stale: u64,
    notes: BTreeMap<Note, u64>,
    examples: Vec<String>,
}

impl Report {
    /// How often `note` was recorded.
    pub fn count(&self, note: Note) -> u64 {
        self.notes.get(&note).copied().unwrap_or(0)
    }

    /// Whether no read was stale or wrong and no call hung. Errors are allowed.
    pub fn is_clean(&self) -> bool {
        self.stale + self.count(Note::WrongValue) + self.count(Note::HungCall) == 0
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = |f: &mut fmt::Formatter<'_>, notes: &[(Note, &str)]| {
            let counts = notes.iter().map(|&(note, name)| format!("{} {name}", self.count(note)));
            writeln!(f, "{}", counts.collect::<Vec<_>>().join(", "))
        };
        write!(f, "  reads          {}: ", self.reads)?;
        let hits = [(Note::NearHit, "near hits"), (Note::StoreHit, "store hits")];
        line(f, &[hits[0], hits[1], (Note::Load, "loads"), (Note::FailedRead, "failed calls")])?;
        write!(f, "  invalidations  ")?;
        line(f, &[(Note::Write, "done"), (Note::FailedWrite, "failed")])?;
        write!(f, "  leases         ")?;
        let ended = [(Note::LeaseLost, "lost"), (Note::LeaseOutwaited, "waits for a lapse")];
        line(f, &[ended[0], ended[1], (Note::NearCacheReset, "near cache resets")])?;
        write!(f, "  violations     {} stale reads, ", self.stale)?;
        line(f, &[(Note::WrongValue, "wrong values"), (Note::HungCall, "hung calls")])?;
        self.examples.iter().try_for_each(|example| writeln!(f, "    {example}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a read is stale, after row 0 was invalidated from 10 to 50 and from 20 to 30.
    fn is_stale(row: usize, loaded: u64, started: u64) -> bool {
        let mut ledger = Ledger::default();
        ledger.add(0, Line::Read(Read { row, started, loaded }));
        for (called, returned) in [(10, 50), (20, 30)] {
            ledger.add(1, Line::Invalidation(Invalidation { row: 0, called, returned }));
        }
        ledger.judge().stale == 1
    }

    #[test]
    fn a_read_is_stale_only_after_an_invalidation_that_its_load_preceded() {
        assert!(is_stale(0, 19, 31) && is_stale(0, 19, 51) && is_stale(0, 5, 31));
        assert!(!is_stale(0, 5, 30), "the read overlapped every invalidation");
        assert!(!is_stale(0, 20, 51), "the load began after every call");
        assert!(!is_stale(1, 5, 51), "another row was invalidated");
    }
}
