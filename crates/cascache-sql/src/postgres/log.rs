//! The change log on PostgreSQL.

use std::time::Duration;

use cascache_core::{BoxFuture, limits::MAX_KEY_LEN};
use sqlx::{AssertSqlSafe, PgConnection, Postgres};

use super::{commit::define_changes, quoting::dollar_quoted, standby};
use crate::{
    driver::{Driver, millis, render},
    log::{Log, LogDialect, MAX_LOCK_WAIT, PAGE_ROWS, Replay, Span, Status},
};

/// A crash may lose commits without restarting the server, but it resets the statistics. Before
/// PostgreSQL 15 those are read from a file, which only the catalog check can afford.
const LAST_CRASH: &str = "CASE WHEN current_setting('server_version_num')::integer >= 150000 \
                          THEN (pg_stat_get_archiver()).stats_reset END";

/// The comment on a schema that we have created.
pub(super) const SCHEMA_MARK: &str = "Made by cascache";

const SINCE_ARGUMENTS: &str = "(text, integer)";

impl LogDialect for Postgres {
    const BEGIN_SET_UP: &str = "BEGIN ISOLATION LEVEL READ COMMITTED; \
                                SELECT pg_advisory_xact_lock(x'6361736361636865'::bigint)";
    const BOOKKEEPING: &str = "SET LOCAL synchronous_commit = off; ";
    // The log's statistics are never up to date.
    const BY_INDEX: &str = "SET LOCAL enable_seqscan = off; SET LOCAL enable_bitmapscan = off; ";
    const TXID: &str = "txid";
    const REPLAY: Option<Replay> = Some(standby::REPLAY);

    fn preamble(timeout: Duration) -> String {
        format!(
            "SET LOCAL statement_timeout = {}; SET LOCAL row_security = off; SET LOCAL jit = off; {}",
            millis(timeout),
            Self::limit_lock_waits(MAX_LOCK_WAIT)
        )
    }

    fn limit_lock_waits(limit: Duration) -> String {
        format!("SET LOCAL lock_timeout = {}; ", millis(limit))
    }

    fn locate(prefix: &str, schema: Option<&str>) -> String {
        let named = schema.map_or("NULL".to_owned(), Self::text);
        format!(
            "SELECT coalesce(quote_ident({named}), \
             (SELECT relnamespace::regnamespace::text FROM pg_catalog.pg_class \
             WHERE oid = to_regclass('{prefix}_log')), quote_ident(current_schema())), \
             current_setting('server_encoding') = 'UTF8'"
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
        let names = [("log", &*log.name("log")), ("invalidate", &log.name("invalidate"))];
        define_schema(log) + &render(include_str!("log.sql"), &names) + &define_changes(log)
    }

    // It runs as its caller, who needs the right to read the log.
    fn define_since(log: &Log) -> Option<String> {
        let values = [
            ("log", &*log.name("log")),
            ("server", &server()),
            ("status", &status(log, "true")),
            ("name", &Self::name(false)),
            ("max_lock_wait", &millis(MAX_LOCK_WAIT).to_string()),
        ];
        let body = dollar_quoted(&render(include_str!("since.sql"), &values));
        let function = log.name("since");
        Some(format!(
            "CREATE OR REPLACE FUNCTION {function}(known text, most integer)
RETURNS SETOF text LANGUAGE plpgsql STABLE AS {body};
GRANT EXECUTE ON FUNCTION {function}{SINCE_ARGUMENTS} TO PUBLIC;\n"
        ))
    }

    // The name is bound, which keeps it out of logs of statements. An unnamed statement inside a
    // transaction is safe through a pooler.
    fn append<'a>(
        connection: &'a mut PgConnection,
        log: &Log,
        [namespace, kind, name]: [&'a str; 3],
    ) -> BoxFuture<'a, sqlx::Result<()>> {
        let call = AssertSqlSafe(format!("SELECT {}($1, $2, $3)", log.name("invalidate")));
        let call = sqlx::query(call).bind(namespace).bind(kind).bind(name).persistent(false);
        Box::pin(async { call.execute(connection).await.map(drop) })
    }

    fn status(log: &Log) -> String {
        let since = Self::text(&format!("{}{SINCE_ARGUMENTS}", log.name("since")));
        let has_since = format!("has_function_privilege(to_regprocedure({since}), 'EXECUTE')");
        format!("SELECT {}", status(log, &has_since))
    }

    fn since(log: &Log, known: &Status) -> Option<String> {
        known.has_since.then(|| {
            let known = Self::text(&format!("{}|{}", known.point.position, known.server));
            format!("SELECT {}({known}, {PAGE_ROWS})", log.name("since"))
        })
    }

    // A lateral subquery with a limit can only be run for one span after another, so the rows come
    // in order. Sorting them would read the whole limit, even where a page needs less.
    fn read_spans(log: &Log, spans: &[Span], limit: usize) -> String {
        let row = |Span { txids, after }: &Span| {
            format!("({}::bigint, {after}::bigint, {}::bigint)", txids.start, txids.end)
        };
        format!(
            "SELECT found.* FROM (VALUES {}) AS span (low, after, high), LATERAL (\
             SELECT * FROM {} WHERE (txid, id) > (low, after) AND txid < high \
             ORDER BY txid, id LIMIT {limit}) AS found LIMIT {limit}",
            spans.iter().map(row).collect::<Vec<_>>().join(", "),
            log.name("log"),
        )
    }

    fn name(ascii_only: bool) -> String {
        let is_ascii = if ascii_only { " AND name ~ '^[ -~]*$'" } else { "" };
        format!("CASE WHEN octet_length(name) <= {MAX_KEY_LEN}{is_ascii} THEN name END")
    }

    // `character_not_in_repertoire` and `untranslatable_character`.
    fn is_unreadable(code: &str) -> bool {
        matches!(code, "22021" | "22P05")
    }

    fn oldest_open(_: &Log) -> String {
        "pg_snapshot_xmin(pg_current_snapshot())::text::bigint".to_owned()
    }

    fn next_txid(_: &Log) -> String {
        "pg_snapshot_xmax(pg_current_snapshot())::text::bigint".to_owned()
    }

    fn prune(log: &Log, filter: &str, limit: usize) -> String {
        let (by_index, table) = (Self::BY_INDEX, log.name("log"));
        format!(
            "{by_index}DELETE FROM {table} WHERE ctid = ANY(ARRAY(SELECT ctid FROM {table} \
             WHERE {filter} ORDER BY txid, id LIMIT {limit} FOR UPDATE SKIP LOCKED)) RETURNING 1"
        )
    }
}

/// Arguments for `concat`, whose text stays the same while one server goes on as the primary. They
/// read no table. A session that spells times in another way only makes its pass read the status.
fn server() -> String {
    format!("pg_postmaster_start_time(), current_setting('transaction_read_only'), {LAST_CRASH}")
}

fn status(log: &Log, has_since: &str) -> String {
    let values = [
        ("server", &*server()),
        ("log_name", &Postgres::text(&log.name("log"))),
        ("last_crash", LAST_CRASH),
        ("pruning", &log.name("pruning")),
        ("oldest", &Postgres::oldest_open(log)),
        ("has_since", has_since),
    ];
    render(include_str!("status.sql"), &values).trim_end().to_owned()
}

fn define_schema(log: &Log) -> String {
    let Some(schema) = log.schema.as_deref().filter(|_| log.is_schema_named) else {
        return String::new();
    };
    let [schema_text, mark] = [schema, SCHEMA_MARK].map(Postgres::text);
    let values = [("schema", schema), ("schema_text", &schema_text), ("mark_text", &mark)];
    format!("DO {};\n", dollar_quoted(&render(include_str!("schema.sql"), &values)))
}
