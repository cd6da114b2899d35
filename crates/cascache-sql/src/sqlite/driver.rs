//! Running a statement on SQLite.

use std::time::Duration;

use cascache_core::{BoxFuture, Error};
use sqlx::{Connection, Sqlite, SqliteConnection};

use crate::driver::{Driver, Row, Statement, Texts, failed, sqlx_calls};

const BUSY: u32 = 5;
const LOCKED: u32 = 6;

sqlx_calls!(Sqlite);

impl Driver for Sqlite {
    const NOW: &str = "CAST(round((julianday('now') - 2440587.5) * 86400000) AS INTEGER)";
    const HAS_ONE_WRITER: bool = true;

    fn text(text: &str) -> String {
        format!("'{}'", text.replace('\'', "''"))
    }

    // The low byte of an extended result code is the primary one.
    fn is_contention(code: &str) -> bool {
        code.parse::<u32>().is_ok_and(|code| matches!(code & 0xff, BUSY | LOCKED))
    }

    fn is_unavailable(code: &str) -> bool {
        Self::is_contention(code)
    }

    // A busy file is contention, and is tried again anyway.
    fn is_lock_timeout(_: &str) -> bool {
        false
    }

    fn run(
        connection: &mut SqliteConnection,
        statement: Statement,
        _: Duration,
    ) -> BoxFuture<'_, Result<Vec<Row>, Error>> {
        let call = async move {
            // This fails on a connection that was left inside a transaction. The statement then
            // runs on its own, so that no lock waits for this task to be polled.
            if !statement.is_bare {
                drop(connection.begin_with("BEGIN").await?);
            }
            let decode = if statement.returns_text { decode_text } else { decode };
            let is_common = statement.is_common;
            let rows = query(statement).persistent(is_common).fetch_all(connection).await?;
            rows.iter().map(decode).collect::<Result<_, _>>()
        };
        Box::pin(async { call.await.map_err(failed::<Self>) })
    }

    fn fetch(
        connection: &mut SqliteConnection,
        script: String,
    ) -> BoxFuture<'_, sqlx::Result<Vec<Texts>>> {
        Box::pin(fetch(connection, script))
    }
}
