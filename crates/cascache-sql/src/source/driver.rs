//! What differs between the databases in keeping a change log.

use std::time::Duration;

use cascache_core::{BoxFuture, Error};

use super::{gate::Slot, log::Log, position::Span, watch::Checked};
use crate::statement::Texts;

/// A query that reads the log returns `txid`, `id`, `namespace`, `kind` and `name`, in the order of
/// the first two.
pub trait LogDriver: sqlx::Database {
    /// Starts a transaction beside which no other sets anything up.
    const BEGIN_SET_UP: &str;
    /// What precedes a write to the cursors or the pruning. Losing one only repeats work.
    const BOOKKEEPING: &str;
    /// The column that is a row's `txid`.
    const TXID: &str;

    /// `text`, which has no NUL, as a literal.
    fn text(text: &str) -> String;

    /// Runs a script in whatever transaction the connection is in.
    fn fetch(connection: &mut Self::Connection, script: String) -> Answer<'_, Vec<Texts>>;

    /// Appends a row to the log, in whatever transaction the connection is in.
    fn append<'a>(
        connection: &'a mut Self::Connection,
        log: &Log,
        row: [&'a str; 3],
    ) -> Answer<'a, ()>;

    /// A query for the quoted schema that the log is in or would be created in.
    fn log_schema(prefix: &str) -> String;

    /// A query for the name of each of the log's tables and functions that does not exist.
    fn missing(log: &Log) -> String;

    /// The statements that create the log's own table, and any function that goes with it.
    fn define_log(log: &Log) -> String;

    /// An expression that changes whenever a `txid` may come to mean another transaction.
    fn era(log: &Log) -> String;

    /// An expression for the present [`Position`](super::position::Position).
    fn position(log: &Log) -> String;

    /// An expression for the lowest `txid` that may still commit.
    fn oldest_open(log: &Log) -> String;

    /// A query for up to `limit` rows of these spans that match `filter`.
    fn read_spans(log: &Log, spans: &[Span], filter: &str, limit: usize) -> String;

    /// A query for the rows of the connection's own transaction whose `id` is above `after`.
    ///
    /// Where there are [`AdvisoryLocks`], a first page that is not full also locks its keys and
    /// tags. If that fails, it ends with a row that has no `id`, and the reason as its `name`.
    fn read_own(log: &Log, after: u64, limit: usize) -> String;

    /// A query for the namespaces of those rows.
    fn own_namespaces(log: &Log, after: u64) -> String;

    /// A statement that deletes up to `limit` rows that match `filter`, and returns a row for each.
    fn prune(log: &Log, filter: &str, limit: usize) -> String;

    /// A query with a row for each watch that matches `filter`: its namespace, its table, `1` if
    /// its triggers fire and no other column has taken a key column's name, and a text that changes
    /// when rows may have changed without them. A row with no namespace speaks for all.
    fn audit(log: &Log, filter: &str) -> String;

    /// The gate, if the database has locks to keep it with.
    fn advisory_locks() -> Option<AdvisoryLocks>;

    /// Checks a watch against the catalog, and says how each rule stands.
    fn plan<'a>(
        connection: &'a mut Self::Connection,
        log: &'a Log,
        watch: &'a Checked,
    ) -> BoxFuture<'a, Result<Vec<Plan>, Error>>;

    /// The statements that drop what the rule called `name` has installed.
    fn drop_rule(log: &Log, name: &str) -> String;

    /// What keeps the rest of a transaction from waiting longer than `limit` for a table.
    fn limit_lock_waits(limit: Duration) -> String;

    /// How to follow a standby's progress, if the database has any.
    fn replay() -> Option<Replay>;
}

pub type Answer<'a, T> = BoxFuture<'a, sqlx::Result<T>>;

/// The statements of a gate that every process can see.
#[derive(Debug)]
pub struct AdvisoryLocks {
    /// Readies a transaction to have its rows read. It may then wait up to the duration for each
    /// lock, and sit idle for twice as long.
    pub(crate) prepare: fn(Duration) -> String,
    /// Locks the slots in the order given.
    pub(crate) lock: fn(&[Slot]) -> String,
    /// Makes the transaction usable again after `lock` has failed.
    pub(crate) recover: &'static str,
    /// Returns those of the slots that a writer holds.
    pub(crate) probe: fn(&[Slot]) -> String,
}

/// The queries that compare a standby with its primary.
#[derive(Debug)]
pub struct Replay {
    /// For the primary: the end of its write-ahead log, and a name for the server.
    pub(crate) end: &'static str,
    /// For the standby, given those two as literals: `1` once it has got there, `0` until then,
    /// and otherwise the reason why it never will.
    pub(crate) has_reached: fn(&str, &str) -> String,
}

/// How one rule of a watch stands in the database.
#[derive(Debug)]
pub struct Plan {
    /// The schema and the name of its table, as the catalog spells them.
    pub(crate) table: [String; 2],
    /// An expression for the names of the columns that it reads, as a JSON array.
    pub(crate) columns: String,
    /// What is not as `script` would leave it.
    pub(crate) differences: Vec<String>,
    /// Whether `script` would add something that the follower can do without.
    pub(crate) can_improve: bool,
    /// The statements that create or replace its functions and triggers.
    pub(crate) script: String,
}
