//! What differs between the databases.

use std::fmt;

use cascache_core::Error;

use crate::source::driver::LogDriver;

/// A database that a [`SqlBackend`](crate::SqlBackend) or a [`SqlSource`](crate::SqlSource) runs
/// on: `sqlx::Postgres` or `sqlx::Sqlite`. It cannot be implemented elsewhere.
pub trait Dialect: sqlx::Database + sealed::Driver + LogDriver {}

pub(crate) mod sealed {
    use std::time::Duration;

    use cascache_core::{BoxFuture, Error};
    use sqlx::pool::PoolConnection;

    use crate::statement::{Param, Row, Statement};

    pub trait Driver: sqlx::Database {
        /// The type of a column of bytes.
        const BYTES: &str;
        /// Milliseconds since the Unix epoch, constant during a statement.
        const NOW: &str;
        /// Whether writers queue for the whole database.
        const HAS_ONE_WRITER: bool;
        /// Whether another server may take this one's place.
        const HAS_STANDBYS: bool;

        /// `param` as a piece of a statement's text, unless it is better bound.
        fn literal(param: &Param) -> Option<String>;

        /// A query for the quoted name of the schema that holds `table`, as bytes.
        fn schema_of(table: &str) -> Option<String>;

        /// A condition for the rows of `table` that match `filter`. It locks them in key order,
        /// so that overlapping batches cannot deadlock.
        fn in_key_order(table: &str, filter: &str) -> String;

        /// A condition for up to `limit` rows of `table` that match `filter` and are not in use.
        fn some_idle(table: &str, filter: &str, limit: usize) -> String;

        /// Whether this error code means that the statement lost a race and did nothing.
        fn is_contention(code: &str) -> bool;

        /// Runs `statement` in a transaction of its own, and commits it. The caller waits for no
        /// longer than `timeout`.
        fn run(
            connection: PoolConnection<Self>,
            statement: Statement,
            timeout: Duration,
        ) -> BoxFuture<'static, Result<Vec<Row>, Error>>;

        /// Runs the `script` that creates the tables: all or none of it, and beside no other.
        fn set_up(
            connection: PoolConnection<Self>,
            script: String,
        ) -> BoxFuture<'static, Result<(), Error>>;
    }
}

pub(crate) fn failed<DB: Dialect>(cause: sqlx::Error) -> Error {
    Error::store(format!("{} failed", DB::NAME), cause)
}

/// The cause of an error from a session that no delete could reach.
#[derive(Debug)]
pub(crate) struct NotPrimary;

impl fmt::Display for NotPrimary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the pool leads to a standby or is read-only, so it may lag: use the primary")
    }
}

impl std::error::Error for NotPrimary {}

/// The functions that call sqlx. They read the same for every database, but sqlx can only
/// type-check them for a concrete one.
#[cfg(any(feature = "postgres", feature = "sqlite"))]
macro_rules! sqlx_calls {
    ($db:ty) => {
        fn query(
            statement: $crate::statement::Statement,
        ) -> sqlx::query::Query<'static, $db, <$db as sqlx::Database>::Arguments> {
            let mut query = sqlx::query(sqlx::AssertSqlSafe(statement.sql));
            for param in statement.params {
                query = match param {
                    $crate::statement::Param::Bytes(bytes) => query.bind(&bytes[..]),
                    $crate::statement::Param::Integer(number) => query.bind(number),
                };
            }
            query
        }

        fn decode(row: &<$db as sqlx::Database>::Row) -> sqlx::Result<$crate::statement::Row> {
            use sqlx::Row as _;

            let data = if row.len() > 1 { row.try_get(1)? } else { None };
            Ok($crate::statement::Row { key: row.try_get(0)?, data, texts: Vec::new() })
        }

        fn decode_text(row: &<$db as sqlx::Database>::Row) -> sqlx::Result<$crate::statement::Row> {
            Ok($crate::statement::Row { texts: texts(row), ..Default::default() })
        }

        fn texts(row: &<$db as sqlx::Database>::Row) -> $crate::statement::Texts {
            use sqlx::Row as _;

            (0..row.len()).map(|at| row.try_get_unchecked(at).ok().flatten()).collect()
        }

        /// Runs `script` in whatever transaction the connection is in. Nothing is kept prepared.
        pub(super) async fn fetch(
            connection: &mut <$db as sqlx::Database>::Connection,
            script: String,
        ) -> sqlx::Result<Vec<$crate::statement::Texts>> {
            let rows = sqlx::raw_sql(sqlx::AssertSqlSafe(script)).fetch_all(connection).await?;
            Ok(rows.iter().map(texts).collect())
        }
    };
}

#[cfg(any(feature = "postgres", feature = "sqlite"))]
pub(crate) use sqlx_calls;
