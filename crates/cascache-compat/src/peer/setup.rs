//! The cache that a peer runs.

use std::time::Duration;

use cascache::{
    BoxError, Cache, CacheBuilder, Codec, Split, WriteSeeding,
    redis::RedisStore,
    sql::{
        SqlBackend,
        sqlx::{PgPool, SqlitePool},
    },
};
use serde::{Deserialize, Serialize};

/// Long enough that no fixture ages.
const CENTURY: Duration = Duration::from_hours(100 * 365 * 24);

/// So that a busy machine does not pass for an outage.
const TIMEOUT: Duration = Duration::from_secs(30);

/// A kind of store.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Backend {
    /// A `RedisStore`.
    Redis,
    /// A `Split` of its two halves.
    SplitRedis,
    /// A `RedisStore` with leases of this length.
    LeasedRedis(Duration),
    /// A `SqlBackend` on PostgreSQL.
    Postgres,
    /// A `SqlBackend` on SQLite.
    Sqlite,
}

/// A cache, and where it is stored.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Setup {
    /// The kind of store.
    pub backend: Backend,
    /// Its address.
    pub url: String,
    /// The cache's namespace.
    pub namespace: String,
    /// Whether it has a near cache.
    pub near_cache: bool,
    /// Whether a batch is stored as one frame, and not as single entries.
    pub batch_entries: bool,
}

impl Setup {
    /// The cache's options. A value is fresh for a century, and aged for another.
    pub fn builder<V: Clone + Send + Sync + 'static>(&self) -> CacheBuilder<V> {
        let builder = Cache::builder(&self.namespace)
            .schema(7)
            .ttl(CENTURY)
            .stale_if_error(CENTURY)
            .negative_ttl(CENTURY)
            .reservation_ttl(CENTURY)
            .batch_entries(self.batch_entries)
            .seed_on_batch_write(WriteSeeding::Off);
        if self.near_cache { builder.near_cache(100) } else { builder }
    }

    /// Connects to the store, and finishes `builder` on it.
    pub async fn build<V: Clone + Send + Sync + 'static>(
        &self,
        builder: CacheBuilder<V>,
        codec: impl Codec<V>,
    ) -> Result<Cache<V>, BoxError> {
        Ok(match self.backend {
            Backend::Redis | Backend::LeasedRedis(_) => builder.build(self.redis().await?, codec),
            Backend::SplitRedis => {
                let redis = self.redis().await?;
                builder.build(Split::new(redis.provider(), redis.version_store()), codec)
            }
            Backend::Postgres => {
                let sql = SqlBackend::builder(PgPool::connect(&self.url).await?);
                builder.build(sql.timeout(TIMEOUT).open().await?.store(), codec)
            }
            Backend::Sqlite => {
                let sql = SqlBackend::builder(SqlitePool::connect(&self.url).await?);
                builder.build(sql.timeout(TIMEOUT).open().await?.store(), codec)
            }
        }?)
    }

    /// The store behind any of the Redis backends.
    pub async fn redis(&self) -> Result<RedisStore, cascache::Error> {
        let builder = RedisStore::builder(&self.url).timeout(TIMEOUT);
        match self.backend {
            Backend::LeasedRedis(length) => builder.leases(length).connect().await,
            _ => builder.connect().await,
        }
    }
}
