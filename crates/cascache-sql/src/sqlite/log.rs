//! The change log on SQLite. There is one writer, so ids are in the order of commits.

use std::time::Duration;

use cascache_core::{BoxFuture, Error};
use sqlx::{AssertSqlSafe, Sqlite, SqliteConnection};

use super::triggers;
use crate::{
    source::{
        driver::{AdvisoryLocks, Answer, LogDriver, Plan, Replay},
        log::{Log, columns},
        position::Span,
        watch::Checked,
    },
    statement::Texts,
};

impl LogDriver for Sqlite {
    const BEGIN_SET_UP: &str = "BEGIN IMMEDIATE";
    const BOOKKEEPING: &str = "";
    const TXID: &str = "id";

    fn text(text: &str) -> String {
        format!("'{}'", text.replace('\'', "''"))
    }

    fn fetch(connection: &mut SqliteConnection, script: String) -> Answer<'_, Vec<Texts>> {
        Box::pin(super::fetch(connection, script))
    }

    fn append<'a>(
        connection: &'a mut SqliteConnection,
        log: &Log,
        [namespace, kind, name]: [&'a str; 3],
    ) -> Answer<'a, ()> {
        let table = log.name("log");
        let insert = format!("INSERT INTO {table} (namespace, kind, name) VALUES ($1, $2, $3)");
        let insert = sqlx::query(AssertSqlSafe(insert)).bind(namespace).bind(kind).bind(name);
        Box::pin(async { insert.execute(connection).await.map(drop) })
    }

    fn log_schema(_: &str) -> String {
        "SELECT NULL".to_owned()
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

    fn era(_: &Log) -> String {
        "'sqlite'".to_owned()
    }

    fn position(log: &Log) -> String {
        format!("printf('0:%d:', {})", Self::oldest_open(log))
    }

    fn oldest_open(log: &Log) -> String {
        let table = log.name("log");
        format!("(coalesce((SELECT seq FROM sqlite_sequence WHERE name = '{table}'), 0) + 1)")
    }

    // No transaction is ever open in a position, so there is one span.
    fn read_spans(log: &Log, spans: &[Span], filter: &str, limit: usize) -> String {
        let after = spans.first().map_or(0, |it| it.after.max(it.txids.start.saturating_sub(1)));
        let end = spans.last().map_or(0, |span| span.txids.end);
        read(log, &format!("id > {after} AND id < {end} AND {filter}"), limit)
    }

    fn read_own(log: &Log, after: u64, limit: usize) -> String {
        read(log, &format!("id > {after}"), limit)
    }

    fn own_namespaces(log: &Log, after: u64) -> String {
        format!("SELECT DISTINCT namespace FROM {} WHERE id > {after}", log.name("log"))
    }

    fn prune(log: &Log, filter: &str, limit: usize) -> String {
        let table = log.name("log");
        let some = format!("SELECT id FROM {table} WHERE {filter} ORDER BY id LIMIT {limit}");
        format!("DELETE FROM {table} WHERE id IN ({some}) RETURNING 1")
    }

    fn audit(log: &Log, filter: &str) -> String {
        triggers::audit(log, filter)
    }

    fn advisory_locks() -> Option<AdvisoryLocks> {
        None
    }

    fn plan<'a>(
        connection: &'a mut SqliteConnection,
        log: &'a Log,
        watch: &'a Checked,
    ) -> BoxFuture<'a, Result<Vec<Plan>, Error>> {
        Box::pin(triggers::plan(connection, log, watch))
    }

    fn drop_rule(_: &Log, name: &str) -> String {
        triggers::drop_rule(name)
    }

    fn limit_lock_waits(_: Duration) -> String {
        String::new()
    }

    fn replay() -> Option<Replay> {
        None
    }
}

fn read(log: &Log, filter: &str, limit: usize) -> String {
    let (columns, table) = (columns("length(CAST(name AS BLOB))"), log.name("log"));
    format!("SELECT id, id, {columns} FROM {table} WHERE {filter} ORDER BY id LIMIT {limit}")
}
