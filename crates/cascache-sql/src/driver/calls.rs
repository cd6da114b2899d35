//! The calls of sqlx that each database repeats.

/// The functions that call sqlx. They read the same for every database, but sqlx can only
/// type-check them for a concrete one.
macro_rules! sqlx_calls {
    ($db:ty) => {
        fn query(
            statement: $crate::driver::Statement,
        ) -> sqlx::query::Query<'static, $db, <$db as sqlx::Database>::Arguments> {
            let mut query = sqlx::query(sqlx::AssertSqlSafe(statement.sql));
            for param in statement.params {
                query = match param {
                    $crate::driver::Param::Bytes(bytes) => query.bind(&bytes[..]),
                    $crate::driver::Param::Integer(number) => query.bind(number),
                };
            }
            query
        }

        fn decode(row: &<$db as sqlx::Database>::Row) -> sqlx::Result<$crate::driver::Row> {
            use sqlx::Row as _;

            let data = if row.len() > 1 { row.try_get(1)? } else { None };
            Ok($crate::driver::Row { key: row.try_get(0)?, data, texts: Vec::new() })
        }

        fn decode_text(row: &<$db as sqlx::Database>::Row) -> sqlx::Result<$crate::driver::Row> {
            Ok($crate::driver::Row { texts: texts(row), ..Default::default() })
        }

        fn texts(row: &<$db as sqlx::Database>::Row) -> $crate::driver::Texts {
            use sqlx::Row as _;

            (0..row.len()).map(|at| row.try_get_unchecked(at).ok().flatten()).collect()
        }

        /// Runs `script` in whatever transaction the connection is in. Nothing is kept prepared.
        pub(super) async fn fetch(
            connection: &mut <$db as sqlx::Database>::Connection,
            script: String,
        ) -> sqlx::Result<Vec<$crate::driver::Texts>> {
            let rows = sqlx::raw_sql(sqlx::AssertSqlSafe(script)).fetch_all(connection).await?;
            Ok(rows.iter().map(texts).collect())
        }
    };
}

pub(crate) use sqlx_calls;
