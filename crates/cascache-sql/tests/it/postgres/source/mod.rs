//! The source on PostgreSQL.

mod commits;
mod declared;
mod deployments;
mod guest;
mod keys;
mod log;
mod migrations;
mod passes;
mod replication;
mod strict;
mod triggers;

use cascache_sql::sqlx::{self, AssertSqlSafe, Executor};

use super::Schema;
use crate::{
    fixture::Fixture,
    source::{Site, USERS},
};

impl Schema {
    /// The server's major version.
    async fn version(&self) -> i64 {
        self.count("generate_series(1, current_setting('server_version_num')::int / 10000)").await
    }
}

impl Site for Schema {
    const NOW: &str = "extract(epoch FROM now()) * 1000";
    const FIRST_SHAPE: &str = include_str!("first_shape.sql");

    /// Advisory locks belong to a database, so each test has its own.
    async fn create() -> Self {
        let mut db = Self::new().await;
        db.run(&format!("CREATE DATABASE {}", db.name)).await;
        db.options = db.options.database(&db.name).options([("search_path", "public")]);
        // From PostgreSQL 15 this is the default.
        db.run(&format!("REVOKE CREATE ON SCHEMA public FROM PUBLIC; {USERS}")).await;
        db
    }

    fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/{}", self.server.port(), self.name)
    }

    site_calls!();
}

source_tests!(Schema);
