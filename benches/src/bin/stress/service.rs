//! A replica's two requests, the same for every contender but for the cache.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use anyhow::Result;
use cascache::Cache;
use cascache_benches::{
    plain::Plain,
    product::{Size, Value, builder, expect, product},
    replica::{LEASE, await_lease, connect},
};
use sqlx::{Connection, PgConnection, PgPool, postgres::PgPoolOptions};

use crate::protocol::{Contender, Setup};

pub(crate) const PRODUCTS: usize = 10_000;
const CONNECTIONS: u32 = 8;

pub(crate) struct Service {
    cache: Layer,
    pool: PgPool,
    keys: Vec<String>,
    queries: AtomicUsize,
}

enum Layer {
    Plain(Plain),
    Fenced(Cache<Value>),
}

/// Makes the table anew, with every product at version 0.
pub(crate) async fn create_table(url: &str) -> Result<()> {
    let mut connection = PgConnection::connect(url).await?;
    let create = "DROP TABLE IF EXISTS products;
        CREATE TABLE products (id int PRIMARY KEY, version int NOT NULL) WITH (fillfactor = 50)";
    sqlx::raw_sql(create).execute(&mut connection).await?;
    let insert = sqlx::query("INSERT INTO products SELECT generate_series(0, $1 - 1), 0");
    insert.bind(PRODUCTS as i32).execute(&mut connection).await?;
    sqlx::raw_sql("VACUUM ANALYZE products").execute(&mut connection).await?;
    Ok(connection.close().await?)
}

impl Service {
    pub(crate) async fn connect(Setup { contender, postgres, redis, .. }: &Setup) -> Result<Self> {
        let cache = match contender {
            Contender::Plain => Layer::Plain(Plain::connect(redis, "product").await?),
            Contender::Redis => Layer::Fenced(connect(redis, builder("product"), None).await?),
            Contender::Leased => {
                let options = builder("product").near_cache(2 * PRODUCTS);
                let cache = connect(redis, options, Some(LEASE)).await?;
                await_lease(&cache).await?;
                Layer::Fenced(cache)
            }
        };
        let pool = PgPoolOptions::new().min_connections(CONNECTIONS).max_connections(CONNECTIONS);
        Ok(Self {
            cache,
            pool: pool.test_before_acquire(false).connect(postgres).await?,
            keys: (0..PRODUCTS).map(|id| id.to_string()).collect(),
            queries: AtomicUsize::new(0),
        })
    }

    /// The version of product `id` that the cache gives.
    pub(crate) async fn read(&self, id: usize, load_delay: Duration) -> Result<u32> {
        // Boxed, so that the database's large future does not weigh on every hit.
        let (key, load) = (&self.keys[id], || Box::pin(self.load(id, load_delay)));
        let value = match &self.cache {
            Layer::Fenced(cache) => cache.get_or_load(key, load).await?,
            Layer::Plain(plain) => match plain.get(key).await? {
                Some(value) => value,
                None => {
                    let value = load().await?;
                    plain.set(key, &value).await?;
                    value
                }
            },
        };
        expect(Some(&value), id).map(|()| value.version)
    }

    /// Commits a new version of product `id`, and then invalidates it.
    pub(crate) async fn write(&self, id: usize) -> Result<u32> {
        let update = "UPDATE products SET version = version + 1 WHERE id = $1 RETURNING version";
        let version = self.version(update, id).await?;
        match &self.cache {
            Layer::Fenced(cache) => cache.invalidate(&self.keys[id]).await?,
            Layer::Plain(plain) => plain.delete(&self.keys[id]).await?,
        }
        Ok(version)
    }

    /// How many reads have gone to the database since the last call.
    pub(crate) fn take_queries(&self) -> usize {
        self.queries.swap(0, Relaxed)
    }

    async fn load(&self, id: usize, delay: Duration) -> Result<Value> {
        self.queries.fetch_add(1, Relaxed);
        let version = self.version("SELECT version FROM products WHERE id = $1", id).await?;
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        Ok(product(id, version, Size::Small))
    }

    async fn version(&self, sql: &'static str, id: usize) -> Result<u32> {
        let version: i32 = sqlx::query_scalar(sql).bind(id as i32).fetch_one(&self.pool).await?;
        Ok(version.try_into()?)
    }
}
