//! The user's database with the log in it, and the options that it was opened with.

use std::time::Duration;

use cascache_core::Error;

use super::log::Log;
use crate::{
    Dialect,
    runner::Runner,
    statement::{Effect, Statement, Texts},
};

#[derive(Clone, Debug)]
pub(super) struct Options {
    pub(super) group: String,
    pub(super) poll_interval: Duration,
    pub(super) max_lag: Option<Duration>,
    pub(super) max_wait: Duration,
    pub(super) retention: Duration,
}

pub(super) struct Database<DB: Dialect> {
    pub(super) runner: Runner<DB>,
    pub(super) log: Log,
    pub(super) options: Options,
}

impl<DB: Dialect> Database<DB> {
    /// Runs queries in a new transaction on the primary.
    pub(super) async fn read(&self, sql: String) -> Result<Vec<Texts>, Error> {
        self.run(Effect::Read, sql).await
    }

    /// Runs a statement that is safe both to repeat and to lose.
    pub(super) async fn write(&self, sql: String) -> Result<Vec<Texts>, Error> {
        self.run(Effect::Write, format!("{}{sql}", DB::BOOKKEEPING)).await
    }

    async fn run(&self, effect: Effect, sql: String) -> Result<Vec<Texts>, Error> {
        let statement = Statement { returns_text: true, ..Statement::rare(effect, sql) };
        Ok(self.runner.run(statement).await?.into_iter().map(|row| row.texts).collect())
    }
}

/// A duration in milliseconds, from 1 to what any setting and any sum can hold.
pub(crate) fn millis(duration: Duration) -> u128 {
    duration.as_millis().clamp(1, i32::MAX as u128)
}
