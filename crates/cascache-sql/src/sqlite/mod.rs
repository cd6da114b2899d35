//! SQLite's dialect.

mod log;
mod triggers;

use std::time::Duration;

use cascache_core::{BoxFuture, Error};
use sqlx::{AssertSqlSafe, Connection, Executor, Sqlite, pool::PoolConnection};

use crate::{
    dialect::{Dialect, failed, sealed::Driver, sqlx_calls},
    statement::{Param, Row, Statement},
};

const BUSY: u32 = 5;
const LOCKED: u32 = 6;

sqlx_calls!(Sqlite);

impl Dialect for Sqlite {}

impl Driver for Sqlite {
    const BYTES: &str = "BLOB";
    const NOW: &str = "CAST(round((julianday('now') - 2440587.5) * 86400000) AS INTEGER)";
    const HAS_ONE_WRITER: bool = true;
    const HAS_STANDBYS: bool = false;

    fn literal(_: &Param) -> Option<String> {
        None
    }

    fn schema_of(_: &str) -> Option<String> {
        None
    }

    fn in_key_order(_: &str, filter: &str) -> String {
        filter.to_owned()
    }

    fn some_idle(table: &str, filter: &str, limit: usize) -> String {
        format!("key IN (SELECT key FROM {table} WHERE {filter} LIMIT {limit})")
    }

    // The low byte of an extended result code is the primary one.
    fn is_contention(code: &str) -> bool {
        code.parse::<u32>().is_ok_and(|code| matches!(code & 0xff, BUSY | LOCKED))
    }

    fn run(
        mut connection: PoolConnection<Self>,
        statement: Statement,
        _: Duration,
    ) -> BoxFuture<'static, Result<Vec<Row>, Error>> {
        let call = async move {
            // This fails on a connection that was left inside a transaction. The statement then
            // runs on its own, so that no lock waits for this task to be polled.
            drop(connection.begin_with("BEGIN").await?);
            let decode = if statement.returns_text { decode_text } else { decode };
            let is_common = statement.is_common;
            let rows = query(statement).persistent(is_common).fetch_all(&mut *connection).await?;
            rows.iter().map(decode).collect::<Result<_, _>>()
        };
        Box::pin(async { call.await.map_err(failed::<Self>) })
    }

    fn set_up(
        mut connection: PoolConnection<Self>,
        script: String,
    ) -> BoxFuture<'static, Result<(), Error>> {
        let call = async move {
            let mut transaction = connection.begin_with("BEGIN IMMEDIATE").await?;
            transaction.execute(AssertSqlSafe(script)).await?;
            transaction.commit().await
        };
        Box::pin(async { call.await.map_err(failed::<Self>) })
    }
}
