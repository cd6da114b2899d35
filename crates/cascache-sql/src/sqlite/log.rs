//! The change log on SQLite. There is one writer, so ids are in the order of commits.

use std::time::Duration;

use cascache_core::{BoxFuture, limits::MAX_KEY_LEN};
use sqlx::{AssertSqlSafe, Sqlite, SqliteConnection};

use crate::log::{Log, LogDialect, Replay, Span, Status};

impl LogDialect for Sqlite {
    const BEGIN_SET_UP: &str = "BEGIN IMMEDIATE";
    const BOOKKEEPING: &str = "";
    const BY_INDEX: &str = "";
    const TXID: &str = "id";
    const REPLAY: Option<Replay> = None;

    fn preamble(_: Duration) -> String {
        String::new()
    }

    fn limit_lock_waits(_: Duration) -> String {
        String::new()
    }

    fn locate(_: &str, _: Option<&str>) -> String {
        "SELECT NULL, 1".to_owned()
    }

    fn missing(log: &Log) -> String {
        let tables = Log::TABLES.map(|table| format!("('{}')", log.name(table))).join(", ");
        format!("VALUES {tables} EXCEPT SELECT name FROM sqlite_master")
    }

    // Without `AUTOINCREMENT`, ids start again once the table is empty.
    fn define_log(log: &Log) -> String {
        format!(
            "CREATE TABLE IF NOT EXISTS {} (
    id        INTEGER PRIMARY KEY AUTOINCREMENT,
    namespace TEXT NOT NULL,
    kind      TEXT NOT NULL,
    name      TEXT
);",
            log.name("log")
        )
    }

    fn define_since(_: &Log) -> Option<String> {
        None
    }

    fn append<'a>(
        connection: &'a mut SqliteConnection,
        log: &Log,
        [namespace, kind, name]: [&'a str; 3],
    ) -> BoxFuture<'a, sqlx::Result<()>> {
        let table = log.name("log");
        let insert = format!("INSERT INTO {table} (namespace, kind, name) VALUES ($1, $2, $3)");
        let insert = sqlx::query(AssertSqlSafe(insert)).bind(namespace).bind(kind).bind(name);
        Box::pin(async { insert.execute(connection).await.map(drop) })
    }

    // A horizon that lies in the future came from another file's dump.
    fn status(log: &Log) -> String {
        let (next, pruning) = (Self::next_txid(log), log.name("pruning"));
        format!(
            "SELECT printf('0:%d:||sqlite||%s|%d||', {next}, \
             (SELECT mark FROM {pruning} WHERE id = 2), \
             (SELECT horizon FROM {pruning} WHERE id = 1 AND horizon <= {next}))"
        )
    }

    // There is no round trip to save.
    fn since(_: &Log, _: &Status) -> Option<String> {
        None
    }

    // No transaction is ever open in a position, so the spans have no holes.
    fn read_spans(log: &Log, spans: &[Span], limit: usize) -> String {
        let after = spans.first().map_or(0, |it| it.after.max(it.txids.start.saturating_sub(1)));
        let end = spans.last().map_or(0, |span| span.txids.end);
        format!(
            "SELECT id AS txid, id, namespace, kind, name FROM {} \
             WHERE id > {after} AND id < {end} ORDER BY id LIMIT {limit}",
            log.name("log")
        )
    }

    fn name(_: bool) -> String {
        format!("CASE WHEN length(CAST(name AS BLOB)) <= {MAX_KEY_LEN} THEN name END")
    }

    // A text that is not UTF-8 is read as `NULL`.
    fn is_unreadable(_: &str) -> bool {
        false
    }

    fn oldest_open(log: &Log) -> String {
        Self::next_txid(log)
    }

    fn next_txid(log: &Log) -> String {
        let table = log.name("log");
        format!("(coalesce((SELECT seq FROM sqlite_sequence WHERE name = '{table}'), 0) + 1)")
    }

    fn prune(log: &Log, filter: &str, limit: usize) -> String {
        let table = log.name("log");
        let some = format!("SELECT id FROM {table} WHERE {filter} ORDER BY id LIMIT {limit}");
        format!("DELETE FROM {table} WHERE id IN ({some}) RETURNING 1")
    }
}
