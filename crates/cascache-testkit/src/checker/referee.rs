//! Orders a run's loads, reads and invalidations, and judges each read as it returns.
//!
//! Every event takes a tick from one counter. A value carries the tick at which its load began,
//! and an acknowledged invalidation raises a floor in the [`Ledger`] to the tick at which it was
//! called. A derived value also carries the ticks of all that its loader read, and each is held to
//! its own row's floor.

use std::collections::BTreeSet;

use parking_lot::Mutex;

use super::{
    Report, Violation,
    rows::Rows,
    sample::{Origin, Sample, Ticks},
};
use crate::{Floor, Ledger};

/// How many violations a report describes.
const EXAMPLES: usize = 8;

pub(super) struct Referee {
    pub(super) rows: Rows,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    tick: u64,
    rows: Vec<Row>,
    ledger: Ledger,
    /// When each read call that is in progress started.
    readings: BTreeSet<u64>,
    report: Report,
}

#[derive(Clone, Copy, Default)]
struct Row {
    /// How often it has been written.
    version: u64,
    /// The latest loads that found nothing. An absence has no bytes to carry its own tick.
    absent: Ticks,
}

/// What an invalidation reaches.
pub(super) enum Scope {
    /// Every value of these rows.
    Keys(Vec<usize>),
    /// The values of these rows that were loaded with their tag.
    #[cfg(feature = "cache")]
    Tagged(Vec<usize>),
}

impl State {
    fn tick(&mut self) -> u64 {
        self.tick += 1;
        self.tick
    }
}

/// A tag's invalidation reaches only the loads that named it, so the ledger keeps the two apart.
fn ledger_row(row: usize, tagged: bool) -> usize {
    2 * row + usize::from(tagged)
}

impl Referee {
    pub(super) fn new(seed: u64, rows: Rows) -> Self {
        let report = Report { seed, ..Report::default() };
        let state = State { rows: vec![Row::default(); rows.len()], report, ..State::default() };
        Self { rows, state: Mutex::new(state) }
    }

    pub(super) fn tally<T>(&self, change: impl FnOnce(&mut Report) -> T) -> T {
        change(&mut self.state.lock().report)
    }

    /// The tick at which a load begins.
    pub(super) fn begin_load(&self) -> u64 {
        let mut state = self.state.lock();
        state.report.loads += 1;
        state.tick()
    }

    /// Whether the row is deleted, as one of level 0 is at every fourth version. If so, the load is
    /// recorded.
    #[cfg(feature = "cache")]
    pub(super) fn finds_nothing(&self, key: &str, began: u64, tagged: bool) -> bool {
        let at = self.rows.row(key);
        let row = &mut self.state.lock().rows[at];
        let deleted = self.rows.level(at) == 0 && row.version % 4 == 3;
        if deleted {
            row.absent.raise(tagged, began);
        }
        deleted
    }

    /// The value of a load that ends now.
    pub(super) fn end_load(
        &self,
        key: &str,
        began: u64,
        tagged: bool,
        inputs: Vec<Origin>,
    ) -> String {
        Sample { key, began, ended: self.state.lock().tick(), tagged, inputs }.to_string()
    }

    /// Call it before the read starts.
    pub(super) fn begin_read(&self, rows: Vec<usize>) -> Reading<'_> {
        let mut state = self.state.lock();
        let started = state.tick();
        state.readings.insert(started);
        let reach = rows.iter().flat_map(|&row| self.rows.reach(row)).collect();
        Reading { referee: self, started, rows, reach }
    }

    /// Changes the rows in the source. Call it just before invalidating them.
    pub(super) fn begin_write(&self, scope: Scope) -> Writing<'_> {
        let (rows, untagged_too) = match scope {
            Scope::Keys(rows) => (rows, true),
            #[cfg(feature = "cache")]
            Scope::Tagged(rows) => (rows, false),
        };
        let mut state = self.state.lock();
        rows.iter().for_each(|&row| state.rows[row].version += 1);
        Writing { referee: self, called: state.tick(), rows, untagged_too }
    }
}

/// A read call in progress.
pub(super) struct Reading<'a> {
    referee: &'a Referee,
    started: u64,
    rows: Vec<usize>,
    /// Its rows, and all that they are built from.
    reach: Vec<usize>,
}

impl<'a> Reading<'a> {
    pub(super) fn keys(&self) -> Vec<&'a str> {
        self.rows.iter().map(|&row| self.referee.rows.key(row)).collect()
    }

    pub(super) fn key(&self) -> &'a str {
        self.keys()[0]
    }

    /// Judges what `call` gave for `key`, and returns where it came from. `None` claims that the
    /// source has no such row.
    pub(super) fn saw(&self, key: &str, value: Option<&str>, call: &'static str) -> Vec<Origin> {
        let row = self.referee.rows.row(key);
        let State { rows, ledger, report, .. } = &mut *self.referee.state.lock();
        report.reads += 1;

        let origins = match value.map(Sample::parse) {
            Some(Some(sample)) if sample.key == key => {
                let (hit, derived) = (sample.ended < self.started, !sample.inputs.is_empty());
                report.hits += u64::from(hit);
                report.derived_reads += u64::from(derived);
                report.derived_hits += u64::from(derived && hit);
                sample.into_origins(row)
            }
            None if rows[row].absent.of(false) + rows[row].absent.of(true) > 0 => {
                vec![Origin { row, began: rows[row].absent }]
            }
            _ => Vec::new(),
        };
        let is_known = !origins.is_empty() && origins.iter().all(|it| self.reach.contains(&it.row));
        let stale = origins.iter().find_map(|it| Some((it.row, self.outdated(ledger, it)?)));
        let problem = match stale {
            _ if !is_known => {
                report.wrong += 1;
                "which the source never gave for that key".to_owned()
            }
            None => return origins,
            Some((at, (began, floor))) => {
                report.stale += 1;
                let input = format!("built from a value of {} ", self.referee.rows.key(at));
                let input = if at == row { "" } else { &input };
                format!(
                    "{input}whose load began at tick {began}, before the invalidation at {floor}"
                )
            }
        };
        if report.examples.len() < EXAMPLES {
            let what = value.map_or("an absence".to_owned(), |text| format!("{text:?}"));
            let started = self.started;
            let text = format!("{call} of {key} at tick {started} gave {what}, {problem}");
            report.examples.push(Violation(text));
        }
        origins
    }

    /// The tick of its latest load and that of the invalidation, if none of its loads is sound.
    fn outdated(&self, ledger: &Ledger, origin: &Origin) -> Option<(u64, u64)> {
        let [untagged, tagged] = [false, true].map(|tagged| match origin.began.of(tagged) {
            0 => Some((0, 0)),
            began => {
                let floor =
                    ledger.broken_by(ledger_row(origin.row, tagged), began, self.started)?;
                Some((began, floor.version))
            }
        });
        Some(untagged?.max(tagged?))
    }
}

impl Drop for Reading<'_> {
    fn drop(&mut self) {
        self.referee.state.lock().readings.remove(&self.started);
    }
}

/// An invalidation in progress.
pub(super) struct Writing<'a> {
    referee: &'a Referee,
    called: u64,
    rows: Vec<usize>,
    untagged_too: bool,
}

impl<'a> Writing<'a> {
    pub(super) fn keys(&self) -> Vec<&'a str> {
        self.rows.iter().map(|&row| self.referee.rows.key(row)).collect()
    }

    /// The invalidation returned `Ok`, so the guarantee applies from now on.
    pub(super) fn acknowledged(self) {
        let mut state = self.referee.state.lock();
        state.report.writes += 1;
        let floor = Floor { version: self.called, since: state.tick() };
        let oldest_read = state.readings.first().copied().unwrap_or(floor.since);
        state.ledger.forget_before(oldest_read);
        for row in self.rows {
            state.ledger.raise(ledger_row(row, true), floor);
            if self.untagged_too {
                state.ledger.raise(ledger_row(row, false), floor);
            }
        }
    }
}
