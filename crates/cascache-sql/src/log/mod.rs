//! The change log: its tables, positions in it, and what has changed between two of them.
//!
//! The layout of the four tables is frozen, since every release shares them.

mod database;
mod names;
mod page;
mod position;
mod prune;
mod standby;
mod status;

use std::time::Duration;

use cascache_core::BoxFuture;
pub(crate) use database::{Database, MAX_LOCK_WAIT, Options, refused};
pub(crate) use names::Log;
pub(crate) use page::{Kind, PAGE_ROWS, Page, Rows, of_namespaces};
pub(crate) use position::{Position, Span, skip_past};
pub(crate) use standby::Replay;
pub(crate) use status::{Point, Status};

use crate::driver::Driver;

/// What differs between the databases in keeping a change log.
pub trait LogDialect: Driver {
    /// Starts a transaction beside which no other sets anything up.
    const BEGIN_SET_UP: &str;
    /// What precedes a write to the cursors or the pruning. Losing one only repeats work.
    const BOOKKEEPING: &str;
    /// What keeps the plans of the statements that follow on the log's index.
    const BY_INDEX: &str;
    /// The column that is a row's `txid`.
    const TXID: &str;
    /// How to follow a standby's progress, if the database has any.
    const REPLAY: Option<Replay>;

    /// What precedes each of the source's queries. The database then ends one that takes longer
    /// than `timeout` or waits long for a lock, and fails one from which it would hide rows.
    fn preamble(timeout: Duration) -> String;

    /// What keeps the rest of a transaction from waiting longer than `limit` for a lock.
    fn limit_lock_waits(limit: Duration) -> String;

    /// A query for the quoted schema that the log is in or would be created in, and for whether
    /// [every text is Unicode](Log::is_unicode).
    fn locate(prefix: &str, schema: Option<&str>) -> String;

    /// A query for the name of each table and function that the log cannot do without, and lacks.
    fn missing(log: &Log) -> String;

    /// The statements that create the log's own table, and the functions that writers call.
    fn define_log(log: &Log) -> String;

    /// The statements that create the function which [`since`](Self::since) calls.
    fn define_since(log: &Log) -> Option<String>;

    /// Appends a row to the log, in whatever transaction the connection is in.
    fn append<'a>(
        connection: &'a mut Self::Connection,
        log: &Log,
        row: [&'a str; 3],
    ) -> BoxFuture<'a, sqlx::Result<()>>;

    /// A query for the text of the present [`Status`].
    fn status(log: &Log) -> String;

    /// One query for what has happened since `known`, if the database has such a function. It
    /// returns nothing if nothing has, and else the status and the first page of the new rows, in
    /// one column with a row for each field.
    fn since(log: &Log, known: &Status) -> Option<String>;

    /// A query for `txid`, `id`, `namespace`, `kind` and `name` of the first `limit` rows of these
    /// spans, in order.
    fn read_spans(log: &Log, spans: &[Span], limit: usize) -> String;

    /// An expression for a row's `name`, or for `NULL` if no cache would take it as a key. With
    /// `ascii_only`, no other text is returned.
    fn name(ascii_only: bool) -> String;

    /// Whether this error code means that a text has no UTF-8 form.
    fn is_unreadable(code: &str) -> bool;

    /// An expression for the lowest `txid` that may still commit.
    fn oldest_open(log: &Log) -> String;

    /// An expression for the lowest `txid` above all that have ended.
    fn next_txid(log: &Log) -> String;

    /// A statement that deletes up to `limit` rows that match `filter`, and returns a row for each.
    fn prune(log: &Log, filter: &str, limit: usize) -> String;
}
