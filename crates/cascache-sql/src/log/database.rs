//! The user's database with the log in it, and the options that it was opened with.

use std::time::Duration;

use cascache_core::{Error, ErrorKind};
use sqlx::Transaction;

use super::{LogDialect, names::Log};
use crate::driver::{
    Effect, Row, Runner, Statement, Texts, failed, first_row, has_code, is_true, render,
};

/// A transaction of ours that holds one table and waits for another can deadlock with the user's.
/// It gives way before PostgreSQL, after a second, would fail the user's statement.
pub(crate) const MAX_LOCK_WAIT: Duration = Duration::from_millis(500);

#[derive(Clone, Debug)]
pub(crate) struct Options {
    pub(crate) group: String,
    pub(crate) poll_interval: Duration,
    pub(crate) max_lag: Option<Duration>,
    pub(crate) max_wait: Duration,
    pub(crate) retention: Duration,
}

pub(crate) struct Database<DB: LogDialect> {
    pub(crate) runner: Runner<DB>,
    pub(crate) log: Log,
    pub(crate) options: Options,
}

impl<DB: LogDialect> Database<DB> {
    /// Queries, to be run in a new transaction on the primary.
    pub(crate) fn query(&self, sql: &str) -> Statement {
        Statement::of_texts(Effect::Read, DB::preamble(self.runner.timeout) + sql)
    }

    /// A statement that is safe both to repeat and to lose.
    pub(crate) fn bookkeeping(&self, sql: &str) -> Statement {
        let preamble = DB::preamble(self.runner.timeout);
        Statement::of_texts(Effect::Write, format!("{preamble}{}{sql}", DB::BOOKKEEPING))
    }

    /// Runs a [query](Self::query) on the user's pool.
    pub(crate) async fn read(&self, sql: String) -> Result<Vec<Texts>, Error> {
        self.runner.run(self.query(&sql)).await.map(Row::texts)
    }

    /// Runs [bookkeeping](Self::bookkeeping) on the user's pool.
    pub(crate) async fn write(&self, sql: String) -> Result<Vec<Texts>, Error> {
        self.runner.run(self.bookkeeping(&sql)).await.map(Row::texts)
    }

    /// Settles the log's schema: other users of a session may change its search path.
    pub(crate) async fn locate(&mut self, named: Option<&str>) -> Result<(), Error> {
        let [schema, is_unicode] =
            first_row(self.read(DB::locate(&self.log.prefix, named)).await?)?;
        if named.is_some() && schema.is_none() {
            return Err(Error::config(format!("{} has no schemas: leave out schema", DB::NAME)));
        }
        (self.log.schema, self.log.is_unicode) = (schema, is_true(&is_unicode));
        Ok(())
    }

    /// The statements that create whatever is missing of the log.
    pub(crate) fn definition(&self) -> String {
        let [_, watches, cursors, pruning] = Log::TABLES.map(|table| self.log.name(table));
        let names = [("watches", &*watches), ("cursors", &cursors), ("pruning", &pruning)];
        let tables = render(include_str!("tables.sql"), &names);
        let since = DB::define_since(&self.log).unwrap_or_default();
        format!("{}\n{tables}{since}", DB::define_log(&self.log))
    }

    /// Creates the log unless it is there, in which case it needs no right to create anything.
    pub(crate) async fn create_log(&self) -> Result<(), Error> {
        if self.read(DB::missing(&self.log)).await?.is_empty() {
            return Ok(());
        }
        let action = format!("create {}", self.log.name("log"));
        let cure = "allow creating tables and functions, or run SqlSourceBuilder::migration's SQL";
        self.set_up(&self.definition()).await.map_err(|cause| refused(cause, &action, cure))
    }

    /// Runs `script`, all or none of it, and beside no other set-up.
    pub(crate) async fn set_up(&self, script: &str) -> Result<(), Error> {
        self.giving_way(|limit| async move {
            self.finish(self.begin(DB::BEGIN_SET_UP).await?, limit + script).await
        })
        .await
    }

    /// Repeats a change of the schema until it has waited for locks for a quarter of the timeout.
    /// Writers queue behind it while it waits, and may hold the lock that it wants next. So each
    /// attempt is given SQL to run first, which makes it give way soon.
    pub(crate) async fn giving_way<T, F: Future<Output = Result<T, Error>>>(
        &self,
        attempt: impl Fn(String) -> F,
    ) -> Result<T, Error> {
        let mut left = self.runner.timeout / 4;
        loop {
            let limit = left.min(MAX_LOCK_WAIT);
            left -= limit;
            match self.runner.persist(|| attempt(DB::limit_lock_waits(limit))).await {
                Err(error)
                    if !left.is_zero() && has_code(error.downcast_ref(), DB::is_lock_timeout) => {}
                outcome => return outcome,
            }
        }
    }

    pub(crate) async fn begin(
        &self,
        begin: &'static str,
    ) -> Result<Transaction<'static, DB>, Error> {
        self.runner.pool.begin_with(begin).await.map_err(failed::<DB>)
    }

    /// Runs `script` in a transaction that sets something up, and commits it.
    pub(crate) async fn finish(
        &self,
        mut open: Transaction<'static, DB>,
        script: String,
    ) -> Result<(), Error> {
        DB::fetch(&mut open, script).await.map_err(failed::<DB>)?;
        open.commit().await.map_err(failed::<DB>)
    }
}

/// A refusal by the database is the set-up's fault. Any other failure may pass.
pub(crate) fn refused(cause: Error, action: &str, cure: &str) -> Error {
    match cause.downcast_ref() {
        Some(sqlx::Error::Database(_)) if cause.kind() != ErrorKind::Config => {
            Error::with_source(ErrorKind::Config, format!("cannot {action} ({cure})"), cause)
        }
        _ => cause,
    }
}
