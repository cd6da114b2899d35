//! Replica processes, and the ledger that their journals go to.

use std::{
    path::{Path, PathBuf},
    process::{self, Command},
};

use cascache_servers::Process;
use clap::ValueEnum;
use fastrand::Rng;
use tempfile::TempDir;

use crate::{Note, Report, journal::Tail, ledger::Ledger, replica::Role, wait::eventually};

/// Every process that has been started, by number. Dropping it ends them.
#[derive(Debug)]
pub(crate) struct Members {
    program: PathBuf,
    all: Vec<(Process, Tail)>,
    ledger: Ledger,
    seeds: Rng,
    dir: TempDir,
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

    /// Starts a process, and returns its number.
    pub(crate) fn start(&mut self, role: Role, url: &str) -> usize {
        let journal = self.dir.path().join(format!("journal-{}", self.all.len()));
        let role = role.to_possible_value().expect("every role has a name");
        let mut command = Command::new(&self.program);
        command.args(["replica", role.get_name(), url, &self.seeds.u64(..).to_string()]);
        command.arg(self.gate()).arg(process::id().to_string());
        self.all.push((Process::spawn(&mut command, &journal), Tail::open(&journal)));
        self.all.len() - 1
    }

    /// The file that ends the loads of crowds.
    pub(crate) fn gate(&self) -> PathBuf {
        self.dir.path().join("gate")
    }

    pub(crate) fn process(&mut self, member: usize) -> &mut Process {
        &mut self.all[member].0
    }

    /// How often the member has recorded `note` so far.
    pub(crate) fn count(&mut self, member: usize, note: Note) -> u64 {
        while let Some(line) = self.all[member].1.next_line() {
            self.ledger.add(member, line);
        }
        self.ledger.count(member, note)
    }

    /// Waits until the member has recorded `note` at least `count` times in all.
    pub(crate) fn await_count(&mut self, member: usize, note: Note, count: u64) {
        let reached = eventually(|| self.count(member, note) >= count);
        assert!(reached, "replica {member} is stuck: gave up waiting for {note:?}");
    }

    pub(crate) fn await_exit(&mut self, member: usize) {
        let exited = eventually(|| !self.process(member).is_running());
        assert!(exited, "replica {member} is stuck: gave up waiting for it to exit");
    }

    /// Ends every process, and judges all that they did.
    pub(crate) fn finish(mut self) -> Report {
        self.all.iter_mut().for_each(|(process, _)| process.kill());
        for member in 0..self.all.len() {
            self.count(member, Note::Write);
        }
        self.ledger.judge()
    }
}
