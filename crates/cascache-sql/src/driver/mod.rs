//! Running statements: on which connection, in which order, and for how long.

#[cfg(any(feature = "postgres", feature = "sqlite"))]
mod calls;
mod failure;
mod prefix;
mod queue;
mod reserved;
mod rows;
mod runner;
mod statement;
mod template;
mod time;

use std::time::Duration;

#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub(crate) use calls::sqlx_calls;
use cascache_core::{BoxFuture, Error};
pub(crate) use failure::{Unusable, failed, has_code, is_outage};
pub(crate) use prefix::check_prefix;
pub(crate) use reserved::ReservedConnection;
pub(crate) use rows::{fields, first_row, is_true, malformed, number};
pub(crate) use runner::Runner;
pub(crate) use statement::{Digest, Effect, Param, Params, Row, Statement, Texts, digest};
pub(crate) use template::render;
pub(crate) use time::{backoff_up_to, millis, within};

/// How statements are spelled and run on one kind of database.
pub trait Driver: sqlx::Database {
    /// Milliseconds since the Unix epoch, constant during a statement.
    const NOW: &str;
    /// Whether writers queue for the whole database.
    const HAS_ONE_WRITER: bool;

    /// `text`, which has no NUL, as a literal.
    fn text(text: &str) -> String;

    /// Whether this error code means that the statement lost a race and did nothing.
    fn is_contention(code: &str) -> bool;

    /// Whether this error code means that the database is down or overloaded, and not that it
    /// refuses the statement.
    fn is_unavailable(code: &str) -> bool;

    /// Whether this error code means that the statement gave up waiting for a lock.
    fn is_lock_timeout(code: &str) -> bool;

    /// Runs `statement` in a transaction of its own, and commits it. The caller waits for no longer
    /// than `timeout`, and closes the connection if the error's cause is [`Unusable`].
    fn run(
        connection: &mut Self::Connection,
        statement: Statement,
        timeout: Duration,
    ) -> BoxFuture<'_, Result<Vec<Row>, Error>>;

    /// Runs a script in whatever transaction the connection is in.
    fn fetch(
        connection: &mut Self::Connection,
        script: String,
    ) -> BoxFuture<'_, sqlx::Result<Vec<Texts>>>;
}
