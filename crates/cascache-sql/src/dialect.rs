//! What differs between the databases.

/// A database that a [`SqlBackend`](crate::SqlBackend) runs on: `sqlx::Postgres` or
/// `sqlx::Sqlite`. It cannot be implemented elsewhere.
pub trait Dialect: sqlx::Database + sealed::Driver {}

pub(crate) mod sealed {
    use cascache_core::BoxFuture;
    use sqlx::Pool;

    use crate::statement::{Row, Statement};

    pub trait Driver: sqlx::Database {
        /// The type of a column of bytes.
        const BYTES: &str;
        /// Milliseconds since the Unix epoch, constant during a statement.
        const NOW: &str;
        /// Returns a row if the database is a replica.
        const FIND_REPLICA: Option<&str>;
        /// Starts the transaction that creates the tables.
        const BEGIN_SET_UP: &str;
        /// Opens the script that creates the tables, so that no other runs beside it.
        const LOCK_SET_UP: &str;
        /// Whether writers queue for the whole database.
        const HAS_ONE_WRITER: bool;
        /// A condition that is always true, and makes its statement's commit survive a crash.
        const DURABLY: &str;

        /// A condition for the rows of `table` that match `filter`. It locks them in key order,
        /// so that overlapping batches cannot deadlock.
        fn in_key_order(table: &str, filter: &str) -> String;

        /// A condition for up to `limit` rows of `table` that match `filter` and are not in use.
        fn some_idle(table: &str, filter: &str, limit: usize) -> String;

        /// Whether this error code means that the statement lost a race and did nothing.
        fn is_contention(code: &str) -> bool;

        fn fetch(pool: &Pool<Self>, statement: Statement) -> BoxFuture<'_, sqlx::Result<Vec<Row>>>;

        /// Runs `script` in the transaction that [`BEGIN_SET_UP`](Self::BEGIN_SET_UP) starts.
        fn set_up(pool: &Pool<Self>, script: String) -> BoxFuture<'_, sqlx::Result<()>>;
    }
}

/// The methods of [`sealed::Driver`] that read the same for every database, but that sqlx can
/// only type-check for a concrete one.
#[cfg(any(feature = "postgres", feature = "sqlite"))]
macro_rules! sqlx_calls {
    () => {
        fn fetch(
            pool: &sqlx::Pool<Self>,
            statement: $crate::statement::Statement,
        ) -> cascache_core::BoxFuture<'_, sqlx::Result<Vec<$crate::statement::Row>>> {
            use sqlx::Row as _;
            use $crate::statement::{Param, Row};

            let sql = sqlx::AssertSqlSafe(statement.sql);
            let mut query = sqlx::query::<Self>(sql).persistent(statement.is_common);
            for param in statement.params {
                query = match param {
                    Param::Bytes(bytes) => query.bind(&bytes[..]),
                    Param::Integer(number) => query.bind(number),
                };
            }
            let decode = |row: &<Self as sqlx::Database>::Row| {
                let data = if row.len() > 1 { row.try_get(1)? } else { None };
                Ok(Row { key: row.try_get(0)?, data })
            };
            Box::pin(async move { query.fetch_all(pool).await?.iter().map(decode).collect() })
        }

        fn set_up(
            pool: &sqlx::Pool<Self>,
            script: String,
        ) -> cascache_core::BoxFuture<'_, sqlx::Result<()>> {
            Box::pin(async move {
                let mut transaction = pool.begin_with(Self::BEGIN_SET_UP).await?;
                sqlx::Executor::execute(&mut *transaction, sqlx::AssertSqlSafe(script)).await?;
                transaction.commit().await
            })
        }
    };
}

#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub(crate) use sqlx_calls;
