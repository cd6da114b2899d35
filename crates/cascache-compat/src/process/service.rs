//! Drives a service program.

use std::path::Path;

use super::pipe::{Pipe, until};
use crate::service::{Entry, Request, Setup, TypedKey, Write};

const CACHES: [&str; 7] = ["user", "member", "list", "login", "setting", "page", "profile"];

/// A running service, which is killed when this is dropped. It reports its errors on stderr.
#[derive(Debug)]
pub struct Service(Pipe);

impl Service {
    /// Runs `program`. It opens its source and builds its caches once a call needs them.
    pub fn start(program: &Path, setup: &Setup) -> Self {
        Self(Pipe::start(program, setup))
    }

    /// Runs `program`, and waits until each cache gives hits, and so has caught up with the log.
    pub fn follow(program: &Path, setup: &Setup) -> Self {
        let mut service = Self::start(program, setup);
        service.fill(&CACHES.map(|cache| Entry::new(cache, TypedKey::Text("ready".into()))));
        service
    }

    /// The SQL that sets up the source and the watches.
    pub fn migration(&mut self) -> String {
        self.0.ask(&Request::Migration)
    }

    /// Installs the watches.
    pub fn install(&mut self) {
        self.0.ask(&Request::Install)
    }

    /// The error of each watch that is not installed as declared.
    pub fn verify(&mut self) -> Vec<String> {
        self.0.ask(&Request::Verify)
    }

    /// Removes the watches.
    pub fn uninstall(&mut self) {
        self.0.ask(&Request::Uninstall)
    }

    /// Makes a write, and commits it through the source. It fails unless the commit is strict.
    pub fn commit(&mut self, write: &Write) {
        self.0.ask(&Request::Commit(write.clone()))
    }

    /// Applies all that has been committed.
    pub fn sync(&mut self) {
        self.0.ask(&Request::Sync)
    }

    /// Removes the log's old rows.
    pub fn prune(&mut self) {
        self.0.ask(&Request::Prune)
    }

    /// The cached value.
    pub fn get(&mut self, entry: &Entry) -> Option<String> {
        self.0.ask(&Request::Get(entry.clone()))
    }

    /// What a loading call returns.
    pub fn load(&mut self, entry: &Entry) -> Option<String> {
        self.0.ask(&Request::Load(entry.clone()))
    }

    /// Invalidates the entry's key.
    pub fn invalidate(&mut self, entry: &Entry) {
        self.0.ask(&Request::Invalidate(entry.clone()))
    }

    /// Why the source has cleared a cache, for each time that it has since the last call.
    pub fn take_resets(&mut self) -> Vec<String> {
        self.0.ask(&Request::TakeResets)
    }

    /// Loads each entry until it is cached. On a busy machine a fill may give up on its probe.
    pub fn fill(&mut self, entries: &[Entry]) {
        for entry in entries {
            until(&format!("{entry} is cached"), || self.load(entry) == self.get(entry));
        }
    }

    /// Checks that of `entries`, the `ended` ones miss and all others hit with their values.
    #[track_caller]
    pub fn assert_ended(&mut self, entries: &[Entry], ended: &[Entry]) {
        for entry in entries {
            match ended.contains(entry) {
                true => assert_eq!(self.get(entry), None, "{entry} is stale"),
                false => assert_eq!(self.get(entry), entry.value, "{entry} was lost"),
            }
        }
    }

    /// Waits until none of `entries` hits.
    pub fn await_misses(&mut self, entries: &[Entry]) {
        for entry in entries {
            until(&format!("{entry} is invalidated"), || self.get(entry).is_none());
        }
    }

    /// Has the service close its caches and exit.
    pub fn close(self) {
        self.0.close();
    }
}
