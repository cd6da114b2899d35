//! The source of truth. Its triggers name the cached keys that each write changes.

use std::{collections::HashMap, path::Path};

use cascache::sql::{SqlSource, Watch};
use serde::Serialize;
use sqlx::{
    QueryBuilder, Result, Sqlite, SqlitePool,
    query::Query,
    sqlite::{SqliteArguments, SqliteConnectOptions, SqliteJournalMode},
};

const SCHEMA: &str =
    "CREATE TABLE IF NOT EXISTS users (id INTEGER PRIMARY KEY, name TEXT NOT NULL)";

#[derive(Clone, Serialize)]
pub(crate) struct User {
    pub(crate) id: i64,
    pub(crate) name: String,
}

#[derive(Clone)]
pub(crate) struct Database {
    pool: SqlitePool,
    pub(crate) source: SqlSource<Sqlite>,
}

impl Database {
    pub(crate) async fn open(file: &Path) -> anyhow::Result<Self> {
        let options = SqliteConnectOptions::new().filename(file).create_if_missing(true);
        let pool = SqlitePool::connect_with(options.journal_mode(SqliteJournalMode::Wal)).await?;
        sqlx::query(SCHEMA).execute(&pool).await?;
        let source = SqlSource::open(pool.clone()).await?;
        source.install(&Watch::table("users").key("user", "{id}")).await?;
        Ok(Self { pool, source })
    }

    pub(crate) async fn user(&self, id: i64) -> Result<User> {
        self.find_user(id).await?.ok_or(sqlx::Error::RowNotFound)
    }

    pub(crate) async fn find_user(&self, id: i64) -> Result<Option<User>> {
        Ok(self.users(vec![id]).await?.remove(&id))
    }

    pub(crate) async fn users(&self, ids: Vec<i64>) -> Result<HashMap<i64, User>> {
        let mut query = QueryBuilder::new("SELECT id, name FROM users WHERE id IN (");
        let mut list = query.separated(", ");
        for id in ids {
            list.push_bind(id);
        }
        let rows = query.push(")").build_query_as().fetch_all(&self.pool).await?;
        Ok(rows.into_iter().map(|(id, name)| (id, User { id, name })).collect())
    }

    pub(crate) async fn ids(&self, after: i64, limit: u32) -> Result<Vec<i64>> {
        let query = sqlx::query_scalar("SELECT id FROM users WHERE id > ? ORDER BY id LIMIT ?");
        query.bind(after).bind(limit).fetch_all(&self.pool).await
    }

    pub(crate) async fn save(&self, user: &User) -> Result<()> {
        let query = sqlx::query("INSERT OR REPLACE INTO users (id, name) VALUES (?, ?)");
        self.write(query.bind(user.id).bind(&user.name)).await
    }

    pub(crate) async fn delete(&self, id: i64) -> Result<()> {
        self.write(sqlx::query("DELETE FROM users WHERE id = ?").bind(id)).await
    }

    /// axum drops a handler when its client hangs up. No old user is served after the commit even
    /// then.
    async fn write(&self, statement: Query<'_, Sqlite, SqliteArguments>) -> Result<()> {
        let mut transaction = self.pool.begin().await?;
        statement.execute(&mut *transaction).await?;
        self.source.commit(transaction).await.map(drop)
    }
}
