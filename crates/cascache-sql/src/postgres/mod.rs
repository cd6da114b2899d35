//! PostgreSQL's dialect.

mod gate;
mod log;
mod standby;
mod transaction;
mod triggers;

use std::time::Duration;

use cascache_core::{BoxFuture, Error};
use sqlx::{Postgres, pool::PoolConnection};

use crate::{
    dialect::{Dialect, sealed::Driver},
    statement::{Effect, Param, Row, Statement},
};

/// Concurrent `CREATE TABLE IF NOT EXISTS` statements collide. The id spells "cascache".
const LOCK_SET_UP: &str =
    "SELECT ''::bytea FROM pg_advisory_xact_lock(x'6361736361636865'::bigint)";

impl Dialect for Postgres {}

impl Driver for Postgres {
    const BYTES: &str = "BYTEA";
    const NOW: &str = "(extract(epoch FROM statement_timestamp()) * 1000)::bigint";
    const HAS_ONE_WRITER: bool = false;
    const HAS_STANDBYS: bool = true;

    // An `E` string reads the same whatever `standard_conforming_strings` is.
    fn literal(param: &Param) -> Option<String> {
        Some(match param {
            Param::Bytes(bytes) => format!(r"E'\\x{}'::bytea", hex::encode(bytes)),
            Param::Integer(number) => format!("({number})::bigint"),
        })
    }

    fn schema_of(table: &str) -> Option<String> {
        Some(format!(
            "SELECT convert_to(relnamespace::regnamespace::text, 'UTF8') \
             FROM pg_catalog.pg_class WHERE oid = '{table}'::regclass"
        ))
    }

    fn in_key_order(table: &str, filter: &str) -> String {
        format!("key = ANY(ARRAY(SELECT key FROM {table} WHERE {filter} ORDER BY key FOR UPDATE))")
    }

    fn some_idle(table: &str, filter: &str, limit: usize) -> String {
        format!(
            "key = ANY(ARRAY(SELECT key FROM {table} WHERE {filter} \
             ORDER BY expires_at LIMIT {limit} FOR UPDATE SKIP LOCKED))"
        )
    }

    // Under READ COMMITTED, the loser of a race waits and goes on.
    fn is_contention(_: &str) -> bool {
        false
    }

    fn run(
        connection: PoolConnection<Self>,
        statement: Statement,
        timeout: Duration,
    ) -> BoxFuture<'static, Result<Vec<Row>, Error>> {
        Box::pin(transaction::run(connection, statement, timeout))
    }

    fn set_up(
        connection: PoolConnection<Self>,
        script: String,
    ) -> BoxFuture<'static, Result<(), Error>> {
        let script = Statement::rare(Effect::Write, format!("{LOCK_SET_UP}; {script}"));
        Box::pin(async { transaction::run(connection, script, Duration::MAX).await.map(drop) })
    }
}
