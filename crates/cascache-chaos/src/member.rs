//! Replica processes, and the ledger that their journals go to.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    process::{self, Command},
};

use cascache_servers::Process;
use cascache_testkit::{Floor, Ledger};
use clap::ValueEnum;
use fastrand::Rng;
use tempfile::TempDir;

use crate::{
    Note, Report,
    journal::{Line, Tail},
    replica::Role,
    wait::eventually,
};

/// Every process that has been started, by number. Dropping it ends them.
#[derive(Debug)]
pub(crate) struct Members {
    program: PathBuf,
    all: Vec<Member>,
    ledger: Ledger,
    seeds: Rng,
    dir: TempDir,
}

#[derive(Debug)]
struct Member {
    process: Process,
    journal: Tail,
    progress: Progress,
}

/// What a member's journal has said so far.
#[derive(Debug, Default)]
pub(crate) struct Progress {
    pub(crate) reads: u64,
    /// The last [`Line::Holds`].
    pub(crate) holds: Option<(u64, u64)>,
    notes: BTreeMap<Note, u64>,
}

impl Members {
    pub(crate) fn new(program: &Path, seed: u64) -> Self {
        Self {
            program: program.to_owned(),
            all: Vec::new(),
            ledger: Ledger::default(),
            seeds: Rng::with_seed(seed),
            dir: TempDir::with_prefix("cascache-chaos-").expect("cannot create a directory"),
        }
    }

    /// Starts a replica, and returns its number.
    pub(crate) fn start(&mut self, role: Role, url: &str) -> usize {
        let mut command = Command::new(&self.program);
        command.args(["replica", &spell(role), url, &self.seeds.u64(..).to_string()]);
        command.arg(self.gate()).arg(process::id().to_string());
        self.spawn(&mut command)
    }

    /// Starts any process that prints a journal, and returns its number.
    pub(crate) fn spawn(&mut self, command: &mut Command) -> usize {
        let path = self.dir.path().join(format!("journal-{}", self.all.len()));
        let (process, journal) = (Process::spawn(command, &path), Tail::open(&path));
        self.all.push(Member { process, journal, progress: Progress::default() });
        self.all.len() - 1
    }

    /// Adds a floor that no journal has.
    pub(crate) fn raise(&mut self, row: usize, floor: Floor) {
        self.ledger.raise(row, floor);
    }

    /// The file that ends the loads of crowds.
    pub(crate) fn gate(&self) -> PathBuf {
        self.dir.path().join("gate")
    }

    pub(crate) fn process(&mut self, member: usize) -> &mut Process {
        &mut self.all[member].process
    }

    /// Reads on in the member's journal.
    pub(crate) fn progress(&mut self, member: usize) -> &Progress {
        let Member { journal, progress, .. } = &mut self.all[member];
        while let Some(line) = journal.next_line() {
            match line {
                Line::Reads(reads) => progress.reads += reads.count,
                Line::Floor(row, floor) => self.ledger.raise(row, floor),
                Line::Note(note, count) => *progress.notes.entry(note).or_default() += count,
                Line::Holds(versions) => progress.holds = versions,
            }
        }
        progress
    }

    /// How often the member has recorded `note` so far.
    pub(crate) fn count(&mut self, member: usize, note: Note) -> u64 {
        self.progress(member).notes.get(&note).copied().unwrap_or(0)
    }

    /// Waits until the member has recorded `note` at least `count` times in all.
    pub(crate) fn await_count(&mut self, member: usize, note: Note, count: u64) {
        let reached = eventually(|| self.count(member, note) >= count);
        assert!(reached, "replica {member} is stuck: gave up waiting for {note:?}");
    }

    /// Waits until each member has recorded its note `more` times from now.
    pub(crate) fn await_more(&mut self, more: u64, notes: impl IntoIterator<Item = (usize, Note)>) {
        let goal = |(member, note)| (member, note, self.count(member, note) + more);
        for (member, note, count) in notes.into_iter().map(goal).collect::<Vec<_>>() {
            self.await_count(member, note, count);
        }
    }

    pub(crate) fn await_exit(&mut self, member: usize) {
        let exited = eventually(|| !self.process(member).is_running());
        assert!(exited, "replica {member} is stuck: gave up waiting for it to exit");
    }

    /// Ends every process, and judges all that they did. Reads stay on disk until the ledger has
    /// every floor, so memory does not grow with them.
    pub(crate) fn finish(mut self) -> Report {
        let mut report = Report::default();
        self.all.iter_mut().for_each(|member| member.process.kill());
        for member in 0..self.all.len() {
            self.progress(member).notes.iter().for_each(|(&note, &count)| report.add(note, count));
        }
        for (member, Member { journal, .. }) in self.all.iter_mut().enumerate() {
            journal.rewind();
            while let Some(line) = journal.next_line() {
                if let Line::Reads(reads) = line {
                    report.judge(&self.ledger, member, reads);
                }
            }
        }
        report
    }
}

/// What the command line calls `value`.
pub(crate) fn spell(value: impl ValueEnum) -> String {
    value.to_possible_value().expect("every value has a name").get_name().to_owned()
}
