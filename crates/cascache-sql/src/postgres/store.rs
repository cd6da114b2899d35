//! The store on PostgreSQL.

use std::time::Duration;

use cascache_core::{BoxFuture, Error};
use sqlx::{Postgres, pool::PoolConnection};

use super::transaction;
use crate::{
    driver::{Effect, Param, Statement},
    store::StoreDialect,
};

/// Concurrent `CREATE TABLE IF NOT EXISTS` statements collide. The id spells "cascache".
const LOCK_SET_UP: &str =
    "SELECT ''::bytea FROM pg_advisory_xact_lock(x'6361736361636865'::bigint)";

impl StoreDialect for Postgres {
    const BYTES: &str = "BYTEA";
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

    fn set_up(
        mut connection: PoolConnection<Self>,
        script: String,
    ) -> BoxFuture<'static, Result<(), Error>> {
        let script = Statement::rare(Effect::Write, format!("{LOCK_SET_UP}; {script}"));
        Box::pin(
            async move { transaction::run(&mut connection, script, Duration::MAX).await.map(drop) },
        )
    }
}
