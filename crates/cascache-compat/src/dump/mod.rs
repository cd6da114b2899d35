//! A store's contents as text, and back. No cascache code takes part.

mod redis;
mod sql;

use cascache::sql::sqlx::{Postgres, Sqlite};

use crate::{Site, peer::Backend};

impl Site {
    /// The name of this backend's fixture.
    pub fn fixture_name(&self) -> &'static str {
        match self.backend() {
            Backend::Redis | Backend::LeasedRedis(_) => "redis.json",
            Backend::SplitRedis => "split-redis.json",
            Backend::Postgres => "postgres.sql",
            Backend::Sqlite => "sqlite.sql",
        }
    }

    /// Everything in the store: JSON for Redis, and otherwise SQL.
    pub async fn dump(&self) -> String {
        match self.backend() {
            Backend::Postgres => sql::dump::<Postgres>(&self.url()).await,
            Backend::Sqlite => sql::dump::<Sqlite>(&self.url()).await,
            _ => redis::dump(self.redis()),
        }
    }

    /// Runs SQL, and returns the first column of its rows, which must be text.
    pub(crate) async fn query(&self, script: &str) -> Vec<String> {
        match self.backend() {
            Backend::Postgres => sql::texts::<Postgres>(&self.url(), script.into()).await,
            Backend::Sqlite => sql::texts::<Sqlite>(&self.url(), script.into()).await,
            other => panic!("{other:?} is not a database"),
        }
    }

    /// Replaces the keys or tables that `dump` has.
    pub async fn restore(&self, dump: &str) {
        match self.backend() {
            Backend::Postgres | Backend::Sqlite => _ = self.query(dump).await,
            _ => redis::restore(self.redis(), dump),
        }
    }
}
