//! A cache on Redis, set up as a service would.

use std::time::Duration;

use anyhow::{Result, bail};
use cascache::{Cache, CacheBuilder, codec::Json, redis::RedisStore};
use futures_util::future::BoxFuture;

use crate::product::Value;

/// The lease of cases that write.
pub const LEASE: Duration = Duration::from_secs(1);
/// A lease so long that no renewal falls in a run: any command or allocation is then a hit's.
pub const UNRENEWED: Duration = Duration::from_secs(3600);

/// Finishes `options` on a store of its own.
pub fn connect(
    url: &str,
    options: CacheBuilder<Value>,
    lease: Option<Duration>,
) -> BoxFuture<'static, Result<Cache<Value>>> {
    let mut store = RedisStore::builder(url);
    if let Some(length) = lease {
        store = store.leases(length);
    }
    // Boxed, so that the storage is compiled once and not in every program.
    Box::pin(async move { Ok(options.build(store.connect().await?, Json)?) })
}

/// Waits until a near cache holds its first lease.
pub async fn await_lease(cache: &Cache<Value>) -> Result<()> {
    for _ in 0..10_000 {
        cache.get("no product").await?;
        if cache.stats().leases_gained > 0 {
            return Ok(());
        }
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    bail!("the near cache got no lease")
}
