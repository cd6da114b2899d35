//! PostgreSQL's dialect.

use sqlx::Postgres;

use crate::dialect::{Dialect, sealed::Driver, sqlx_calls};

const SERIALIZATION_FAILURE: &str = "40001";

impl Dialect for Postgres {}

impl Driver for Postgres {
    const BYTES: &str = "BYTEA";
    const NOW: &str = "(extract(epoch FROM statement_timestamp()) * 1000)::bigint";
    const FIND_REPLICA: Option<&str> = Some("SELECT ''::bytea WHERE pg_is_in_recovery()");
    const BEGIN_SET_UP: &str = "BEGIN ISOLATION LEVEL READ COMMITTED";
    // Concurrent `CREATE TABLE IF NOT EXISTS` statements collide. The id spells "cascache".
    const LOCK_SET_UP: &str = "SELECT pg_advisory_xact_lock(x'6361736361636865'::bigint);";
    const HAS_ONE_WRITER: bool = false;
    // The setting lasts for this transaction only.
    const DURABLY: &str = "(SELECT CASE current_setting('synchronous_commit') \
        WHEN 'off' THEN set_config('synchronous_commit', 'on', true) ELSE '' END) IS NOT NULL";

    fn in_key_order(table: &str, filter: &str) -> String {
        format!("key = ANY(ARRAY(SELECT key FROM {table} WHERE {filter} ORDER BY key FOR UPDATE))")
    }

    fn some_idle(table: &str, filter: &str, limit: usize) -> String {
        format!(
            "key = ANY(ARRAY(SELECT key FROM {table} WHERE {filter} \
             ORDER BY expires_at LIMIT {limit} FOR UPDATE SKIP LOCKED))"
        )
    }

    // It arises where the pool's default isolation is stricter than READ COMMITTED.
    fn is_contention(code: &str) -> bool {
        code == SERIALIZATION_FAILURE
    }

    sqlx_calls!();
}
