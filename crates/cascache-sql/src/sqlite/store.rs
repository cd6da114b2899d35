//! The store on SQLite.

use cascache_core::{BoxFuture, Error};
use sqlx::{AssertSqlSafe, Connection, Executor, Sqlite, pool::PoolConnection};

use crate::{
    driver::{Param, failed},
    store::StoreDialect,
};

impl StoreDialect for Sqlite {
    const BYTES: &str = "BLOB";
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
