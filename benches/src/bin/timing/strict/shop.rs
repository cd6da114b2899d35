//! The database that every row reads.

use std::sync::Arc;

use anyhow::Result;
use cascache::{
    Cache,
    sql::{PgSource, Watch},
};
use cascache_benches::product::{Catalogue, Size, Value, builder, expect};
use cascache_servers::Postgres;
use sqlx::{PgPool, postgres::PgPoolOptions};
use tokio::runtime::Runtime;

use crate::redis::Bench;

/// The two ways to read a product.
pub(super) const BY_KEY: &str =
    "SELECT id, version, name, cents, description, labels FROM products WHERE id = $1";
pub(super) const JOIN: &str = include_str!("join.sql");

/// PostgreSQL with watched tables, and Redis with the same products for the baseline.
pub(super) struct Shop {
    pub(super) bench: Bench,
    pub(super) postgres: Postgres,
}

impl Shop {
    pub(super) fn start() -> Result<Self> {
        let shop = Self { bench: Bench::start(Size::Small)?, postgres: Postgres::start() };
        shop.postgres.query(include_str!("schema.sql"));
        shop.postgres.query("VACUUM ANALYZE");
        shop.runtime().block_on(shop.bench.plain.fill(shop.bench.catalogue))?;
        shop.install(&Watch::table("products").key("product", "{id}"))?;
        shop.install(&Watch::table("labels").key("product", "{product_id}"))?;
        shop.install(&Watch::table("brands").clear("product"))?;
        Ok(shop)
    }

    pub(super) fn runtime(&self) -> &Runtime {
        &self.bench.runtime
    }

    pub(super) fn install(&self, watch: &Watch) -> Result<()> {
        self.runtime().block_on(async {
            Ok(PgSource::connect(&self.postgres.url()).await?.install(watch).await?)
        })
    }

    /// A pool that does not test a connection before each use, which would slow the baselines.
    pub(super) async fn pool(&self, connections: u32) -> Result<PgPool> {
        let pool = PgPoolOptions::new().max_connections(connections).test_before_acquire(false);
        Ok(pool.connect(&self.postgres.url()).await?)
    }
}

/// Reads products with one query, through some caches or through none.
pub(super) struct Reader {
    pub(super) pool: PgPool,
    pub(super) sql: &'static str,
    /// A product's cache is the one at its id, modulo their number.
    pub(super) caches: Vec<Cache<Value>>,
    pub(super) catalogue: &'static Catalogue,
}

impl Reader {
    /// Adds a cache in memory.
    pub(super) fn add_cache(&mut self, namespace: &str, source: &PgSource) -> Result<()> {
        self.caches.push(builder(namespace).source(source).in_memory(2 * Catalogue::HOT)?);
        Ok(())
    }

    /// Reads the product that `number` picks.
    pub(super) async fn read(&self, number: usize) -> Result<()> {
        let (id, key) = self.catalogue.pick(number);
        // Boxed, so that the database's large future does not weigh on every hit.
        let load = || Box::pin(self.query(id));
        let product = match id.checked_rem(self.caches.len()) {
            Some(at) => self.caches[at].get_or_load(key, load).await?,
            None => load().await?,
        };
        expect(Some(&product), id)
    }

    /// Reads the first `products`, so that the caches hold them.
    pub(super) async fn warm_up(&self, products: usize) -> Result<()> {
        for number in 0..products {
            self.read(number).await?;
        }
        Ok(())
    }

    /// A counter of the stats, over all the caches.
    pub(super) fn sum(&self, counter: fn(cascache::Stats) -> u64) -> u64 {
        self.caches.iter().map(|cache| counter(cache.stats())).sum()
    }

    async fn query(&self, id: usize) -> Result<Value> {
        Ok(Arc::new(sqlx::query_as(self.sql).bind(id as i32).fetch_one(&self.pool).await?))
    }
}
