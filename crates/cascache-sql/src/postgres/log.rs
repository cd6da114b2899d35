//! The change log on PostgreSQL.

use std::time::Duration;

use cascache_core::{BoxFuture, Error};
use sqlx::{AssertSqlSafe, PgConnection, Postgres};

use super::{gate, standby, transaction, triggers};
use crate::{
    source::{
        database::millis,
        driver::{AdvisoryLocks, Answer, LogDriver, Plan, Replay},
        log::{Log, columns},
        position::Span,
        watch::Checked,
    },
    statement::Texts,
};

/// The log's statistics are never up to date, and must not lead a plan away from its index.
const BY_INDEX: &str =
    "SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; SET LOCAL jit = off; ";

impl LogDriver for Postgres {
    const BEGIN_SET_UP: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; \
                                SELECT pg_advisory_xact_lock(x'6361736361636865'::bigint)";
    const BOOKKEEPING: &str = "SET LOCAL synchronous_commit = off; ";
    const TXID: &str = "txid";

    // An `E` string reads the same whatever `standard_conforming_strings` is.
    fn text(text: &str) -> String {
        let escapes = if text.contains('\\') { "E" } else { "" };
        format!("{escapes}'{}'", text.replace('\\', r"\\").replace('\'', "''"))
    }

    fn fetch(connection: &mut PgConnection, script: String) -> Answer<'_, Vec<Texts>> {
        Box::pin(transaction::fetch(connection, script))
    }

    // The name is bound, which keeps it out of logs of statements. An unnamed statement inside a
    // transaction is safe through a pooler.
    fn append<'a>(
        connection: &'a mut PgConnection,
        log: &Log,
        [namespace, kind, name]: [&'a str; 3],
    ) -> Answer<'a, ()> {
        let call = AssertSqlSafe(format!("SELECT {}($1, $2, $3)", log.name("invalidate")));
        let call = sqlx::query(call).bind(namespace).bind(kind).bind(name).persistent(false);
        Box::pin(async { call.execute(connection).await.map(drop) })
    }

    fn log_schema(prefix: &str) -> String {
        format!(
            "SELECT coalesce((SELECT relnamespace::regnamespace::text FROM pg_catalog.pg_class \
             WHERE oid = to_regclass('{prefix}_log')), quote_ident(current_schema()))"
        )
    }

    fn missing(log: &Log) -> String {
        let tables = Log::TABLES.map(|table| Self::text(&log.name(table))).join(", ");
        let functions = ["invalidate(text, text, text)", "changes(bigint, integer)"];
        let functions = functions.map(|function| Self::text(&log.name(function))).join(", ");
        format!(
            "SELECT name FROM unnest(ARRAY[{tables}]) AS name WHERE to_regclass(name) IS NULL \
             UNION ALL \
             SELECT name FROM unnest(ARRAY[{functions}]) AS name WHERE to_regprocedure(name) IS NULL"
        )
    }

    fn define_log(log: &Log) -> String {
        let (table, function) = (log.name("log"), log.name("invalidate"));
        format!(
            "CREATE TABLE IF NOT EXISTS {table} (
    txid      BIGINT NOT NULL DEFAULT pg_current_xact_id()::text::bigint,
    id        BIGINT GENERATED ALWAYS AS IDENTITY,
    namespace TEXT   NOT NULL,
    kind      TEXT   NOT NULL,
    name      TEXT,
    PRIMARY KEY (txid, id)
);
CREATE OR REPLACE FUNCTION {function}(namespace text, kind text, name text DEFAULT '')
RETURNS void LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
BEGIN ATOMIC
    INSERT INTO {table} (namespace, kind, name) SELECT $1, $2, $3 WHERE $3 IS NOT NULL;
END;
{}",
            gate::define_changes(log)
        )
    }

    // Every failover and every restore from files starts a server. One from a dump makes a new log.
    fn era(log: &Log) -> String {
        let table = Self::text(&log.name("log"));
        format!("extract(epoch FROM pg_postmaster_start_time()) || ' ' || {table}::regclass::oid")
    }

    fn position(_: &Log) -> String {
        "pg_current_snapshot()".to_owned()
    }

    fn oldest_open(_: &Log) -> String {
        "pg_snapshot_xmin(pg_current_snapshot())::text::bigint".to_owned()
    }

    fn read_spans(log: &Log, spans: &[Span], filter: &str, limit: usize) -> String {
        let row = |Span { txids, after }: &Span| {
            format!("({}::bigint, {after}::bigint, {}::bigint)", txids.start, txids.end)
        };
        format!(
            "{BY_INDEX}SELECT found.* FROM (VALUES {}) AS span (low, after, high), LATERAL (\
             SELECT txid, id, {} FROM {} WHERE (txid, id) > (low, after) AND txid < high \
             AND {filter} ORDER BY txid, id LIMIT {limit}) AS found \
             ORDER BY txid, id LIMIT {limit}",
            spans.iter().map(row).collect::<Vec<_>>().join(", "),
            columns("octet_length(name)"),
            log.name("log"),
        )
    }

    fn read_own(log: &Log, after: u64, limit: usize) -> String {
        let (columns, changes) = (columns("octet_length(name)"), log.name("changes"));
        format!("SELECT txid, id, {columns} FROM {changes}({after}::bigint, {limit})")
    }

    fn own_namespaces(log: &Log, after: u64) -> String {
        format!("SELECT namespace FROM {}({after}::bigint, NULL::integer)", log.name("changes"))
    }

    fn prune(log: &Log, filter: &str, limit: usize) -> String {
        let table = log.name("log");
        format!(
            "{BY_INDEX}DELETE FROM {table} WHERE ctid = ANY(ARRAY(SELECT ctid FROM {table} \
             WHERE {filter} ORDER BY txid, id LIMIT {limit} FOR UPDATE SKIP LOCKED)) RETURNING 1"
        )
    }

    fn audit(log: &Log, filter: &str) -> String {
        triggers::audit(log, filter)
    }

    fn advisory_locks() -> Option<AdvisoryLocks> {
        Some(gate::LOCKS)
    }

    fn plan<'a>(
        connection: &'a mut PgConnection,
        log: &'a Log,
        watch: &'a Checked,
    ) -> BoxFuture<'a, Result<Vec<Plan>, Error>> {
        Box::pin(triggers::plan(connection, log, watch))
    }

    fn drop_rule(log: &Log, name: &str) -> String {
        triggers::drop_rule(log, name)
    }

    fn limit_lock_waits(limit: Duration) -> String {
        format!("SET LOCAL lock_timeout = {}; ", millis(limit))
    }

    fn replay() -> Option<Replay> {
        Some(standby::REPLAY)
    }
}
