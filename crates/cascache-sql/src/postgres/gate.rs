//! The gate on PostgreSQL: advisory locks, and the function through which a writer reads its rows.

use std::time::Duration;

use sqlx::Postgres;

use super::triggers::dollar_quoted;
use crate::source::{
    database::millis,
    driver::{AdvisoryLocks, LogDriver},
    gate::{NAME_SLOTS, Slot},
    log::Log,
};

/// The first half of each advisory lock's id. It spells "casc".
const LOCK_CLASS: u32 = 0x6361_7363;

pub(super) const LOCKS: AdvisoryLocks =
    AdvisoryLocks { prepare, lock, recover: "ROLLBACK TO SAVEPOINT cascache", probe };

/// `{prefix}_changes(after, most)` returns a page of the calling transaction's rows, or with no
/// `most` their namespaces. If the first page is the only one, it also locks its keys and tags.
///
/// That saves a round trip, and its plans are kept in the session, whatever a pooler does. It runs
/// as its owner, so that a transaction may have changed its role. Keys can be secrets, so it serves
/// only a session that could read the log. The log's statistics are never up to date, and must not
/// lead a plan away from its index.
pub(super) fn define_changes(log: &Log) -> String {
    let (table, function) = (log.name("log"), log.name("changes"));
    let name = Postgres::text(&table);
    let body = dollar_quoted(&format!(
        "
DECLARE
    own bigint := pg_current_xact_id_if_assigned()::text::bigint;
    entry {table};
    failure {table};
    digest bytea;
    slots integer[] := '{{}}';
    slot integer;
    locked text;
BEGIN
    IF (has_table_privilege(session_user, {name}::regclass, 'SELECT') OR has_table_privilege(
        nullif(current_setting('role'), 'none'), {name}::regclass, 'SELECT')) IS NOT TRUE
    THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied for table ' || {name};
    END IF;
    IF most IS NULL THEN
        RETURN QUERY SELECT DISTINCT own, after, namespace, 'clear', ''
            FROM {table} WHERE txid = own AND id > after;
        RETURN;
    END IF;
    FOR entry IN SELECT * FROM {table} WHERE txid = own AND id > after ORDER BY id LIMIT most LOOP
        RETURN NEXT entry;
        most := most - 1;
        CONTINUE WHEN after > 0 OR entry.kind NOT IN ('key', 'tag') OR entry.name IS NULL;
        digest := sha256(convert_to(entry.name, 'UTF8'));
        slots := slots || (get_byte(digest, 0) * 256 + get_byte(digest, 1)) % {NAME_SLOTS};
    END LOOP;
    IF most = 0 THEN
        RETURN;
    ELSIF cardinality(slots) > 1 THEN
        slots := ARRAY(SELECT DISTINCT unnest(slots) ORDER BY 1);
    END IF;
    BEGIN
        FOREACH slot IN ARRAY slots LOOP
            locked := pg_advisory_xact_lock({LOCK_CLASS}, slot);
        END LOOP;
    EXCEPTION WHEN query_canceled OR OTHERS THEN
        failure.name := SQLERRM;
        RETURN NEXT failure;
    END;
END
"
    ));
    format!(
        "CREATE OR REPLACE FUNCTION {function}(after bigint, most integer)
RETURNS SETOF {table} LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off
SET plan_cache_mode = force_generic_plan AS {body};
GRANT EXECUTE ON FUNCTION {function}(bigint, integer) TO PUBLIC;"
    )
}

/// Deferred triggers may still write, so they run now. This also fails in a failed transaction,
/// whose `COMMIT` would roll back and report no error. A writer that freezes loses its locks.
fn prepare(timeout: Duration) -> String {
    let patience = millis(timeout.saturating_mul(2));
    format!(
        "SET CONSTRAINTS ALL IMMEDIATE; {}\
         SET LOCAL idle_in_transaction_session_timeout = {patience}; ",
        Postgres::limit_lock_waits(timeout)
    )
}

fn lock(slots: &[Slot]) -> String {
    format!(
        "SAVEPOINT cascache; SELECT count(pg_advisory_xact_lock({LOCK_CLASS}, slot)) \
         FROM unnest(ARRAY{slots:?}) AS slot"
    )
}

fn probe(slots: &[Slot]) -> String {
    format!(
        "SELECT slot FROM unnest(ARRAY{slots:?}) AS slot \
         WHERE NOT pg_try_advisory_xact_lock_shared({LOCK_CLASS}, slot)"
    )
}
