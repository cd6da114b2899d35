//! An empty database of either kind.

use std::time::Duration;

use cascache_sql::{Dialect, SqlBackend, SqlBackendBuilder, sqlx::Pool};

pub(crate) const MINUTE: Duration = Duration::from_secs(60);
pub(crate) const HOUR: Duration = Duration::from_secs(3600);

pub(crate) trait Fixture: Sized {
    type Db: Dialect;

    /// Starts a transaction that keeps others from writing to the table of fences.
    const BLOCK_WRITERS: &str;

    async fn new() -> Self;

    /// A new pool, as another process would have.
    fn pool(&self) -> Pool<Self::Db>;

    /// Runs a script, and gives the connection that it ran on.
    async fn run(&self, script: &str) -> <Self::Db as cascache_sql::sqlx::Database>::Connection;

    async fn count(&self, rows: &str) -> i64;

    /// A SQL literal for these bytes.
    fn literal(bytes: &[u8]) -> String;

    fn builder(&self) -> SqlBackendBuilder<Self::Db> {
        SqlBackend::builder(self.pool()).timeout(MINUTE)
    }

    /// A backend that sweeps only when it is told to.
    async fn open(&self) -> SqlBackend<Self::Db> {
        self.builder().sweep_interval(None).open().await.unwrap()
    }
}

/// One part of a backend that sweeps all the time, with the database that must outlive it.
pub(crate) async fn part<F: Fixture, T>(part: fn(&SqlBackend<F::Db>) -> T) -> (T, F) {
    let fixture = F::new().await;
    let backend = fixture.builder().sweep_interval(Duration::from_millis(500)).open().await;
    (part(&backend.unwrap()), fixture)
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
