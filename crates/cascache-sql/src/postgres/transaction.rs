//! Running a statement on PostgreSQL, with no trust in the session that it is given.
//!
//! A pooler in transaction mode may hand each round trip to another session. sqlx prepares a
//! statement in one round trip and runs it in the next, by which time its name may stand for
//! another client's statement. So nothing here is kept prepared, and nothing is set for longer than
//! a transaction:
//!
//! - A statement with no bound parameter goes as one simple query, which no pooler splits. The
//!   same message asks where it ran, so an `Ok` proves a new transaction on a primary.
//! - One that binds a cached value is prepared and run between `BEGIN` and `COMMIT`, which keep it
//!   on one session. It takes four round trips and is not asked, so it must not decide a fence.

use std::time::Duration;

use cascache_core::{BoxFuture, Error};
use sqlx::{
    AssertSqlSafe, Connection, PgConnection, Postgres, Row as _, ValueRef, postgres::PgRow,
};

use crate::driver::{Driver, Effect, Row, Statement, Texts, Unusable, failed, millis, sqlx_calls};

/// Whether this very message began the transaction, and whether that may write. No transaction
/// that began on a standby may, even if the server has been promoted since.
const PROOF: &str =
    "SELECT now() = statement_timestamp(), current_setting('transaction_read_only') = 'off'";

const ACTIVE_TRANSACTION: &str = "25001";
const READ_ONLY_TRANSACTION: &str = "25006";
const LOCK_NOT_AVAILABLE: &str = "55P03";
const FAILED_TRANSACTION: &str = "25P02";

sqlx_calls!(Postgres);

impl Driver for Postgres {
    const NOW: &str = "(extract(epoch FROM statement_timestamp()) * 1000)::bigint";
    const HAS_ONE_WRITER: bool = false;

    // An `E` string reads the same whatever `standard_conforming_strings` is.
    fn text(text: &str) -> String {
        let escapes = if text.contains('\\') { "E" } else { "" };
        format!("{escapes}'{}'", text.replace('\\', r"\\").replace('\'', "''"))
    }

    // Under READ COMMITTED, the loser of a race waits and goes on.
    fn is_contention(_: &str) -> bool {
        false
    }

    // A lost connection, a lost race, a lack of resources, a lock, and a cancel or a shutdown.
    fn is_unavailable(code: &str) -> bool {
        ["08", "40", "53", LOCK_NOT_AVAILABLE, "57"].iter().any(|class| code.starts_with(class))
    }

    fn is_lock_timeout(code: &str) -> bool {
        code == LOCK_NOT_AVAILABLE
    }

    fn run(
        connection: &mut PgConnection,
        statement: Statement,
        timeout: Duration,
    ) -> BoxFuture<'_, Result<Vec<Row>, Error>> {
        Box::pin(run(connection, statement, timeout))
    }

    fn fetch(
        connection: &mut PgConnection,
        script: String,
    ) -> BoxFuture<'_, sqlx::Result<Vec<Texts>>> {
        Box::pin(fetch(connection, script))
    }
}

enum Failure {
    Unusable(Unusable),
    Other(sqlx::Error),
}

impl From<sqlx::Error> for Failure {
    fn from(error: sqlx::Error) -> Self {
        match error.as_database_error().and_then(|error| error.code()).as_deref() {
            Some(ACTIVE_TRANSACTION | FAILED_TRANSACTION) => {
                Self::Unusable(Unusable::StrayTransaction)
            }
            Some(READ_ONLY_TRANSACTION) => Self::Unusable(Unusable::NotPrimary),
            _ => Self::Other(error),
        }
    }
}

pub(super) async fn run(
    connection: &mut PgConnection,
    statement: Statement,
    timeout: Duration,
) -> Result<Vec<Row>, Error> {
    let outcome = if statement.is_bare {
        bare(connection, statement).await
    } else if statement.params.is_empty() {
        in_one_message(connection, statement).await
    } else {
        Box::pin(in_a_block(connection, statement, timeout)).await
    };
    outcome.map_err(|failure| match failure {
        Failure::Unusable(cause) => Error::store("PostgreSQL cannot be used", cause),
        Failure::Other(cause) => failed::<Postgres>(cause),
    })
}

async fn bare(connection: &mut PgConnection, statement: Statement) -> Result<Vec<Row>, Failure> {
    let rows = fetch(connection, statement.sql).await?;
    Ok(rows.into_iter().map(|texts| Row { texts, ..Row::default() }).collect())
}

async fn in_one_message(
    connection: &mut PgConnection,
    statement: Statement,
) -> Result<Vec<Row>, Failure> {
    let (sql, decode): (_, fn(&PgRow) -> _) = if statement.moves_values {
        // As text, values would be twice the size.
        let cursor = format!("DECLARE cascache BINARY NO SCROLL CURSOR FOR {}", statement.sql);
        (format!("{cursor}; FETCH ALL FROM cascache"), decode_binary)
    } else if statement.returns_text {
        (statement.sql, decode_text)
    } else {
        (statement.sql, decode)
    };
    let message = format!("{}; {PROOF}; {sql}", settings(statement.effect));
    let rows = sqlx::raw_sql(AssertSqlSafe(message)).fetch_all(connection).await?;
    let (proof, rows) = rows.split_first().ok_or(sqlx::Error::RowNotFound)?;
    match (proof.try_get(0)?, proof.try_get(1)?) {
        (false, _) => Err(Failure::Unusable(Unusable::StrayTransaction)),
        (true, false) => Err(Failure::Unusable(Unusable::NotPrimary)),
        (true, true) => Ok(rows.iter().map(decode).collect::<Result<_, _>>()?),
    }
}

async fn in_a_block(
    connection: &mut PgConnection,
    statement: Statement,
    timeout: Duration,
) -> Result<Vec<Row>, Failure> {
    // A process that vanishes before its `COMMIT` must not keep its rows locked.
    let patience = millis(timeout.saturating_mul(2));
    let begin = format!(
        "BEGIN; {}; SET LOCAL idle_in_transaction_session_timeout = {patience}",
        settings(statement.effect)
    );
    let mut transaction = connection.begin_with(AssertSqlSafe(begin)).await?;
    let rows = query(statement).persistent(false).fetch_all(&mut *transaction).await?;
    transaction.commit().await?;
    Ok(rows.iter().map(decode).collect::<Result<_, _>>()?)
}

/// What a statement relies on, set for its transaction alone.
fn settings(effect: Effect) -> String {
    let durably = match effect {
        Effect::DurableWrite => "; SET LOCAL synchronous_commit = on",
        Effect::Read | Effect::Write => "",
    };
    // `NOT DEFERRABLE` changes nothing, but fails in a transaction that has already run a query.
    format!(
        "SET TRANSACTION ISOLATION LEVEL READ COMMITTED, NOT DEFERRABLE; \
         SET LOCAL bytea_output = hex{durably}"
    )
}

/// A key and its value, as a binary cursor returns them.
fn decode_binary(row: &PgRow) -> sqlx::Result<Row> {
    let column = |index| {
        let value = row.try_get_raw(index)?;
        let bytes = (!value.is_null()).then(|| value.as_bytes().map(<[u8]>::to_vec));
        bytes.transpose().map_err(sqlx::Error::Decode)
    };
    Ok(Row { key: column(0)?.unwrap_or_default(), data: column(1)?, texts: Vec::new() })
}
