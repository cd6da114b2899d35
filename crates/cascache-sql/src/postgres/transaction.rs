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

use cascache_core::{Error, ErrorKind};
use sqlx::{
    AssertSqlSafe, Connection, PgConnection, Postgres, Row as _, ValueRef, pool::PoolConnection,
    postgres::PgRow,
};

use crate::{
    dialect::{NotPrimary, failed, sqlx_calls},
    statement::{Effect, Row, Statement},
};

/// Whether this very message began the transaction, and whether that may write. No transaction
/// that began on a standby may, even if the server has been promoted since.
const PROOF: &str =
    "SELECT now() = statement_timestamp(), current_setting('transaction_read_only') = 'off'";

const ACTIVE_TRANSACTION: &str = "25001";
const READ_ONLY_TRANSACTION: &str = "25006";
const FAILED_TRANSACTION: &str = "25P02";

sqlx_calls!(Postgres);

enum Failure {
    /// Someone ran `BEGIN` and gave the connection back. Its reads are old, and its writes may
    /// never commit.
    StrayTransaction,
    ReadOnly,
    Other(sqlx::Error),
}

impl From<sqlx::Error> for Failure {
    fn from(error: sqlx::Error) -> Self {
        match error.as_database_error().and_then(|error| error.code()).as_deref() {
            Some(ACTIVE_TRANSACTION | FAILED_TRANSACTION) => Self::StrayTransaction,
            Some(READ_ONLY_TRANSACTION) => Self::ReadOnly,
            _ => Self::Other(error),
        }
    }
}

pub(super) async fn run(
    mut connection: PoolConnection<Postgres>,
    statement: Statement,
    timeout: Duration,
) -> Result<Vec<Row>, Error> {
    let outcome = if statement.params.is_empty() {
        in_one_message(&mut connection, statement).await
    } else {
        in_a_block(&mut connection, statement, timeout).await
    };
    let unfit = match outcome {
        Ok(rows) => return Ok(rows),
        Err(Failure::Other(cause)) => return Err(failed::<Postgres>(cause)),
        Err(Failure::ReadOnly) => Error::store("PostgreSQL cannot be used", NotPrimary),
        Err(Failure::StrayTransaction) => Error::new(
            ErrorKind::Store,
            "a pooled PostgreSQL connection was left inside a transaction, and has been closed: \
             start transactions with the pool's begin()",
        ),
    };
    // The next connection starts afresh, and its address may lead to the new primary.
    connection.close_on_drop();
    Err(unfit)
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
        (false, _) => Err(Failure::StrayTransaction),
        (true, false) => Err(Failure::ReadOnly),
        (true, true) => Ok(rows.iter().map(decode).collect::<Result<_, _>>()?),
    }
}

async fn in_a_block(
    connection: &mut PgConnection,
    statement: Statement,
    timeout: Duration,
) -> Result<Vec<Row>, Failure> {
    // A process that vanishes before its `COMMIT` must not keep its rows locked.
    let patience = timeout.as_millis().saturating_mul(2).clamp(1, i32::MAX as u128);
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
