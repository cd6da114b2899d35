//! Tables as the statements that make them.

use cascache::sql::sqlx::{
    self, AssertSqlSafe, ColumnIndex, Connection, Database, Decode, Executor, Postgres, Row,
    Sqlite, Type,
};

const TABLES: [&str; 2] = ["cascache_fences", "cascache_values"];

/// How a database describes its tables.
pub(super) trait Catalog: Database {
    /// A query for the statements that create `table`, its indexes and its rows.
    fn statements(table: &str) -> String;
}

impl Catalog for Postgres {
    fn statements(table: &str) -> String {
        format!(
            "SELECT format('CREATE TABLE {table} (%s)', string_agg(
                 format('%s %s', attname, format_type(atttypid, atttypmod))
                     || CASE WHEN attnotnull THEN ' NOT NULL' ELSE '' END,
                 ', ' ORDER BY attnum))
             FROM pg_attribute WHERE attrelid = '{table}'::regclass AND attnum > 0;

             SELECT 'ALTER TABLE {table} ADD ' || pg_get_constraintdef(oid)
             FROM pg_constraint WHERE conrelid = '{table}'::regclass AND contype <> 'n';

             SELECT pg_get_indexdef(indexrelid)
             FROM pg_index WHERE indrelid = '{table}'::regclass AND NOT indisprimary;

             SELECT format('INSERT INTO {table} VALUES (%L, %s, %L)', key, expires_at, data)
             FROM {table} ORDER BY key"
        )
    }
}

impl Catalog for Sqlite {
    fn statements(table: &str) -> String {
        format!(
            "SELECT sql FROM sqlite_schema WHERE tbl_name = '{table}' AND sql NOT NULL
             ORDER BY type DESC;

             SELECT format('INSERT INTO {table} VALUES (%s, %s, %s)',
                           quote(key), quote(expires_at), quote(data))
             FROM {table} ORDER BY key"
        )
    }
}

pub(super) async fn dump<DB: Catalog>(url: &str) -> String
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
    for<'r> String: Decode<'r, DB> + Type<DB>,
    usize: ColumnIndex<DB::Row>,
{
    let mut script = String::new();
    for table in TABLES {
        script += &format!("DROP TABLE IF EXISTS {table};\n");
        for statement in texts::<DB>(url, DB::statements(table)).await {
            script += &format!("{statement};\n");
        }
    }
    script
}

/// Runs `script`, and returns the first column of its rows.
pub(super) async fn texts<DB: Database>(url: &str, script: String) -> Vec<String>
where
    for<'c> &'c mut DB::Connection: Executor<'c, Database = DB>,
    for<'r> String: Decode<'r, DB> + Type<DB>,
    usize: ColumnIndex<DB::Row>,
{
    let mut connection = DB::Connection::connect(url).await.expect("cannot reach the database");
    let rows = sqlx::raw_sql(AssertSqlSafe(script)).fetch_all(&mut connection).await;
    connection.close().await.expect("cannot close the connection");
    rows.expect("the database refused a statement").iter().map(|row| row.get(0)).collect()
}
