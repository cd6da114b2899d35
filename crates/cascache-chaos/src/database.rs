//! What the runs on PostgreSQL share.

use std::time::Duration;

use anyhow::Result;
use cascache::sql::{SqlSource, Watch, sqlx::PgPool};
use cascache_servers::{Postgres, Proxy};

use crate::wait::PATIENCE;

/// Rows are never cached for less than a run lasts, so only an invalidation can end an entry.
pub(crate) const TTL: Duration = Duration::from_secs(24 * 3600);

/// The URL of the PostgreSQL behind `link`.
pub(crate) fn url(link: &Proxy) -> String {
    format!("postgres://postgres@127.0.0.1:{}/postgres", link.port())
}

/// Runs a query that gives one number.
pub(crate) fn number(postgres: &Postgres, sql: &str) -> u64 {
    postgres.query(sql).parse().expect("the query gives a number")
}

#[tokio::main(flavor = "current_thread")]
pub(crate) async fn install(postgres: &Postgres, watch: &Watch) -> Result<()> {
    let source = SqlSource::builder(PgPool::connect(&postgres.url()).await?).timeout(PATIENCE);
    Ok(source.open().await?.install(watch).await?)
}
