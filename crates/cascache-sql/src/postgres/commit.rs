//! Commits on PostgreSQL: advisory locks, and the function through which a writer reads its rows.

use std::time::Duration;

use sqlx::Postgres;

use super::quoting::dollar_quoted;
use crate::{
    commit::{AdvisoryLocks, CommitDialect, NAME_SLOTS, Slot},
    driver::{Driver, millis, render},
    log::{Log, LogDialect},
};

/// The first half of each advisory lock's id. It spells "casc".
const LOCK_CLASS: u32 = 0x6361_7363;

impl CommitDialect for Postgres {
    const LOCKS: Option<AdvisoryLocks> = Some(AdvisoryLocks { prepare, lock, probe });

    fn read_own(log: &Log, after: u64, limit: usize) -> String {
        let (name, changes) = (Self::name(false), log.name("changes"));
        format!("SELECT txid, id, namespace, kind, {name} FROM {changes}({after}::bigint, {limit})")
    }

    fn own_namespaces(log: &Log, after: u64) -> String {
        format!("SELECT namespace FROM {}({after}::bigint, NULL::integer)", log.name("changes"))
    }
}

/// The log's statistics are never up to date, and must not lead a plan away from its index.
pub(super) fn define_changes(log: &Log) -> String {
    let (table, function) = (log.name("log"), log.name("changes"));
    let values = [
        ("table", &*table),
        ("name", &Postgres::text(&table)),
        ("name_slots", &NAME_SLOTS.to_string()),
        ("lock_class", &LOCK_CLASS.to_string()),
    ];
    let body = dollar_quoted(&render(include_str!("changes.sql"), &values));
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
        "SELECT count(pg_advisory_xact_lock({LOCK_CLASS}, slot)) \
         FROM unnest(ARRAY{slots:?}) AS slot"
    )
}

fn probe(slots: &[Slot]) -> String {
    format!(
        "SELECT slot FROM unnest(ARRAY{slots:?}) AS slot \
         WHERE NOT pg_try_advisory_xact_lock_shared({LOCK_CLASS}, slot)"
    )
}
