//! The record of loads and invalidations against which each read is judged.
//!
//! Every event takes a tick from one counter. A value carries the tick at which its load began,
//! and an acknowledged invalidation raises a floor to the tick at which it was called. A read
//! notes the floors before it starts, and must not give a value from below them.

use std::{collections::HashMap, fmt};

use cascache_core::Fence;
use parking_lot::Mutex;

use super::{Report, Violation};

/// How many violations a report describes.
const EXAMPLES: usize = 8;

pub(super) struct Ledger {
    keys: Vec<String>,
    rows_by_key: HashMap<String, usize>,
    state: Mutex<State>,
}

struct State {
    tick: u64,
    rows: Vec<Row>,
    report: Report,
}

#[derive(Clone, Copy, Default)]
struct Row {
    /// How often it has been written.
    version: u64,
    floor: Ticks,
    /// The latest loads that found nothing. An absence has no bytes to carry its own tick.
    absent: Ticks,
}

/// A tick for untagged loads, and one for tagged loads, which a tag's invalidation also reaches.
#[derive(Clone, Copy, Default)]
struct Ticks([u64; 2]);

impl Ticks {
    fn of(self, tagged: bool) -> u64 {
        self.0[usize::from(tagged)]
    }

    fn raise(&mut self, tagged: bool, tick: u64) {
        self.0[usize::from(tagged)] = self.of(tagged).max(tick);
    }
}

/// What an invalidation reaches.
pub(super) enum Scope {
    /// Every value of these rows.
    Keys(Vec<usize>),
    /// The values of these rows that were loaded with their tag.
    #[cfg(feature = "cache")]
    Tagged(Vec<usize>),
}

/// A value of the source. As text it is `key began ended tagged`.
pub(super) struct Sample<'a> {
    key: &'a str,
    began: u64,
    ended: u64,
    tagged: bool,
}

impl<'a> Sample<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let [key, began, ended, tagged] = text.split(' ').collect::<Vec<_>>().try_into().ok()?;
        let (began, ended) = (began.parse().ok()?, ended.parse().ok()?);
        Some(Self { key, began, ended, tagged: tagged.parse().ok()? })
    }
}

impl fmt::Display for Sample<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {} {} {}", self.key, self.began, self.ended, self.tagged)
    }
}

impl State {
    fn tick(&mut self) -> u64 {
        self.tick += 1;
        self.tick
    }
}

impl Ledger {
    pub(super) fn new(seed: u64, keys: usize) -> Self {
        // Values that an earlier run left in the store carry another ledger's ticks.
        let run = Fence::mint().expect("the system has random bytes");
        let run = u128::from_be_bytes(*run.as_bytes()) as u32;
        let keys: Vec<_> = (0..keys).map(|row| format!("{run:08x}-{row}")).collect();
        let report = Report { seed, ..Report::default() };
        Self {
            rows_by_key: keys.iter().cloned().zip(0..).collect(),
            state: Mutex::new(State { tick: 0, rows: vec![Row::default(); keys.len()], report }),
            keys,
        }
    }

    pub(super) fn keys(&self) -> &[String] {
        &self.keys
    }

    /// Up to `count` distinct rows.
    pub(super) fn pick(&self, random: &mut fastrand::Rng, count: usize) -> Vec<usize> {
        let mut rows: Vec<_> = (0..count).map(|_| random.usize(..self.keys.len())).collect();
        rows.sort_unstable();
        rows.dedup();
        rows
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

    /// Whether the row is deleted, as it is at every fourth version. If so, the load is recorded.
    #[cfg(feature = "cache")]
    pub(super) fn finds_nothing(&self, key: &str, began: u64, tagged: bool) -> bool {
        let row = &mut self.state.lock().rows[self.rows_by_key[key]];
        let deleted = row.version % 4 == 3;
        if deleted {
            row.absent.raise(tagged, began);
        }
        deleted
    }

    /// The value of a load that ends now.
    pub(super) fn end_load(&self, key: &str, began: u64, tagged: bool) -> String {
        Sample { key, began, ended: self.state.lock().tick(), tagged }.to_string()
    }

    /// Call it before the read starts.
    pub(super) fn begin_read(&self, rows: Vec<usize>) -> Reading<'_> {
        let mut state = self.state.lock();
        let floors = rows.into_iter().map(|row| (row, state.rows[row].floor)).collect();
        Reading { ledger: self, started: state.tick(), floors }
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
        Writing { ledger: self, called: state.tick(), rows, untagged_too }
    }
}

/// A read call in progress.
pub(super) struct Reading<'a> {
    ledger: &'a Ledger,
    started: u64,
    floors: Vec<(usize, Ticks)>,
}

impl<'a> Reading<'a> {
    pub(super) fn keys(&self) -> Vec<&'a str> {
        self.floors.iter().map(|&(row, _)| self.ledger.keys[row].as_str()).collect()
    }

    pub(super) fn key(&self) -> &'a str {
        self.keys()[0]
    }

    /// Judges what `call` gave for `key`. `None` claims that the source has no such row.
    pub(super) fn saw(&self, key: &str, value: Option<&str>, call: &'static str) {
        let row = self.ledger.rows_by_key[key];
        let (_, floor) = *self.floors.iter().find(|(read, _)| *read == row).expect("it was read");
        let State { rows, report, .. } = &mut *self.ledger.state.lock();
        report.reads += 1;

        // Each load that the answer may have come from, as `(began, tagged)`.
        let origins: Vec<_> = match value {
            Some(text) => {
                let sample = Sample::parse(text).filter(|sample| sample.key == key);
                report.hits += u64::from(sample.as_ref().is_some_and(|it| it.ended < self.started));
                sample.map(|sample| (sample.began, sample.tagged)).into_iter().collect()
            }
            None => {
                let loads = [false, true].map(|tagged| (rows[row].absent.of(tagged), tagged));
                loads.into_iter().filter(|&(began, _)| began > 0).collect()
            }
        };
        if origins.iter().any(|&(began, tagged)| began > floor.of(tagged)) {
            return;
        }

        let what = value.map_or("an absence".to_owned(), |text| format!("{text:?}"));
        let problem = if let Some(&(began, tagged)) = origins.iter().max() {
            report.stale += 1;
            let invalidated = floor.of(tagged);
            format!("whose load began at tick {began}, before the invalidation at {invalidated}")
        } else {
            report.wrong += 1;
            "which the source never gave for that key".to_owned()
        };
        if report.examples.len() < EXAMPLES {
            let started = self.started;
            let text = format!("{call} of {key} at tick {started} gave {what}, {problem}");
            report.examples.push(Violation(text));
        }
    }
}

/// An invalidation in progress.
pub(super) struct Writing<'a> {
    ledger: &'a Ledger,
    called: u64,
    rows: Vec<usize>,
    untagged_too: bool,
}

impl<'a> Writing<'a> {
    pub(super) fn keys(&self) -> Vec<&'a str> {
        self.rows.iter().map(|&row| self.ledger.keys[row].as_str()).collect()
    }

    /// The invalidation returned `Ok`, so the guarantee applies from now on.
    pub(super) fn acknowledged(self) {
        let mut state = self.ledger.state.lock();
        state.report.writes += 1;
        for row in self.rows {
            let floor = &mut state.rows[row].floor;
            floor.raise(true, self.called);
            if self.untagged_too {
                floor.raise(false, self.called);
            }
        }
    }
}
