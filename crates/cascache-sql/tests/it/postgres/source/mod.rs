//! The source on PostgreSQL.

mod commits;
mod deployments;
mod log;
mod passes;
mod strict;
mod triggers;

use cascache_sql::sqlx::{self, AssertSqlSafe, Executor};

use super::Schema;
use crate::{
    fixture::Fixture,
    source::{Site, USERS},
};

impl Site for Schema {
    const NOW: &str = "extract(epoch FROM now()) * 1000";

    /// Advisory locks belong to a database, so each test has its own.
    async fn create() -> Self {
        let mut db = Self::new().await;
        db.run(&format!("CREATE DATABASE {}", db.name)).await;
        db.options = db.options.database(&db.name).options([("search_path", "public")]);
        db.run(USERS).await;
        db
    }

    fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/{}", self.server.port(), self.name)
    }

    site_calls!();
}

source_tests!(Schema);
