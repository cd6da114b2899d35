//! The verdicts and counts of a run.

use std::{collections::BTreeMap, fmt, time::Duration};

use cascache_testkit::Ledger;

use crate::{Note, journal::Reads};

/// How many stale reads a report describes.
const EXAMPLES: usize = 8;

/// The counts of one run, over all of its replicas.
#[derive(Debug, Default)]
pub struct Report {
    /// Values that were read and judged. A batch counts once for each key.
    pub reads: u64,
    /// Reads that broke the guarantee. Equal answers that turned stale part of the way through a
    /// burst count as one.
    pub stale: u64,
    notes: BTreeMap<Note, u64>,
    examples: Vec<String>,
}

impl Report {
    /// Floors only rise, so if the last of some equal answers is sound, all are.
    pub(crate) fn judge(&mut self, ledger: &Ledger, member: usize, reads: Reads) {
        let Reads { row, version, first, last, count } = reads;
        self.reads += count;
        let Some(floor) = ledger.broken_by(row, version, last) else { return };
        self.stale += if floor.since < first { count } else { 1 };
        if self.examples.len() < EXAMPLES {
            let late = Duration::from_nanos(last - floor.since);
            self.examples.push(format!("replica {member} read row {row} {late:?} too late"));
        }
    }

    pub(crate) fn add(&mut self, note: Note, count: u64) {
        *self.notes.entry(note).or_default() += count;
    }

    /// How often `note` was recorded.
    pub fn count(&self, note: Note) -> u64 {
        self.notes.get(&note).copied().unwrap_or(0)
    }

    /// Whether no read was stale or wrong, no call hung and no audit failed. Errors are allowed.
    pub fn is_clean(&self) -> bool {
        let faults = [Note::WrongValue, Note::HungCall, Note::AuditFailure];
        self.stale == 0 && faults.iter().all(|&note| self.count(note) == 0)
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
        if self.count(Note::JoinedHit) > 0 {
            write!(f, "  joined values  {} hits, ", self.count(Note::JoinedHit))?;
            line(f, &[(Note::Audit, "audits"), (Note::AuditFailure, "false alarms")])?;
        }
        write!(f, "  violations     {} stale reads, ", self.stale)?;
        line(f, &[(Note::WrongValue, "wrong values"), (Note::HungCall, "hung calls")])?;
        self.examples.iter().try_for_each(|example| writeln!(f, "    {example}"))
    }
}

#[cfg(test)]
mod tests {
    use cascache_testkit::Floor;

    use super::*;

    /// Folds and judges reads of `(version, started)`, where version 2 is owed after time 30.
    fn reads_and_stale(reads: &[(u64, u64)]) -> (u64, u64) {
        let (mut ledger, mut report, mut run) = (Ledger::default(), Report::default(), None);
        ledger.raise(0, Floor { version: 2, since: 30 });
        let fold = |&(version, started)| Reads::one(0, version, started).fold_into(&mut run);
        let ended: Vec<_> = reads.iter().filter_map(fold).collect();
        ended.into_iter().chain(run).for_each(|reads| report.judge(&ledger, 0, reads));
        (report.reads, report.stale)
    }

    #[test]
    fn folding_equal_answers_hides_no_stale_read_and_makes_up_none() {
        assert_eq!(reads_and_stale(&[(1, 10), (1, 30), (2, 31), (2, 40)]), (4, 0));
        assert_eq!(reads_and_stale(&[(1, 10), (1, 20), (1, 31), (2, 40)]), (4, 1));
        assert_eq!(reads_and_stale(&[(2, 31), (1, 32), (1, 33), (2, 34)]), (4, 2));
    }
}
