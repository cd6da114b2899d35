//! A replica's two requests, the same for every contender but for the cache.

use std::{
    mem,
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Result;
use cascache::{
    Cache,
    sql::{SqlSource, Watch},
};
use cascache_benches::{
    plain::Plain,
    product::{Size, Value, builder, expect, product},
    replica::{LEASE, await_lease, connect},
};
use sqlx::{PgExecutor, PgPool, Postgres, postgres::PgPoolOptions};
use tokio::sync::Semaphore;

use crate::protocol::{Contender, Log, Setup, Sighting, now};

pub(crate) const PRODUCTS: usize = 10_000;
const CONNECTIONS: u32 = 8;
/// Fewer than the pool has, since a source needs some for its probes and its follower.
const TRANSACTIONS: usize = 6;
const UPDATE: &str = "UPDATE products SET version = version + 1 WHERE id = $1 RETURNING version";

pub(crate) struct Service {
    cache: Layer,
    pool: PgPool,
    keys: Vec<String>,
    queries: AtomicUsize,
    commits: Mutex<Vec<Sighting>>,
}

enum Layer {
    Plain(Plain),
    Fenced(Cache<Value>),
    Followed { cache: Cache<Value>, source: SqlSource<Postgres>, transactions: Semaphore },
    Strict(Cache<Value>),
}

/// Makes the table, with every product at version 0. It has triggers only for a source.
pub(crate) async fn create_table(url: &str, contender: Contender) -> Result<()> {
    let pool = PgPool::connect(url).await?;
    let create =
        "CREATE TABLE products (id int PRIMARY KEY, version int NOT NULL) WITH (fillfactor = 50)";
    sqlx::raw_sql(create).execute(&pool).await?;
    let insert = sqlx::query("INSERT INTO products SELECT generate_series(0, $1 - 1), 0");
    insert.bind(PRODUCTS as i32).execute(&pool).await?;
    sqlx::raw_sql("VACUUM ANALYZE products").execute(&pool).await?;
    if matches!(contender, Contender::Source | Contender::Strict) {
        let watch = Watch::table("products").key("product", "{id}");
        SqlSource::open(pool.clone()).await?.install(&watch).await?;
    }
    pool.close().await;
    Ok(())
}

impl Service {
    pub(crate) async fn connect(Setup { contender, postgres, redis, .. }: &Setup) -> Result<Self> {
        let pool = PgPoolOptions::new().min_connections(CONNECTIONS).max_connections(CONNECTIONS);
        let pool = pool.test_before_acquire(false).connect(postgres).await?;
        let cache = match contender {
            Contender::Plain => Layer::Plain(Plain::connect(redis, "product").await?),
            Contender::Redis => Layer::Fenced(connect(redis, builder("product"), None).await?),
            Contender::Leased => {
                let options = builder("product").near_cache(2 * PRODUCTS);
                let cache = connect(redis, options, Some(LEASE)).await?;
                await_lease(&cache).await?;
                Layer::Fenced(cache)
            }
            Contender::Source => {
                let source = SqlSource::open(pool.clone()).await?;
                let cache = connect(redis, builder("product").source(&source), None).await?;
                source.sync().await?;
                Layer::Followed { cache, source, transactions: Semaphore::new(TRANSACTIONS) }
            }
            Contender::Strict => {
                let source = SqlSource::open(pool.clone()).await?.strict();
                Layer::Strict(builder("product").source(&source).in_memory(2 * PRODUCTS)?)
            }
        };
        Ok(Self {
            cache,
            pool,
            keys: (0..PRODUCTS).map(|id| id.to_string()).collect(),
            queries: AtomicUsize::new(0),
            commits: Mutex::default(),
        })
    }

    /// The version of product `id` that the cache gives.
    pub(crate) async fn read(&self, id: usize, load_delay: Duration) -> Result<u32> {
        // Boxed, so that the database's large future does not weigh on every hit.
        let (key, load) = (&self.keys[id], || Box::pin(self.load(id, load_delay)));
        let value = match &self.cache {
            Layer::Fenced(cache) | Layer::Followed { cache, .. } | Layer::Strict(cache) => {
                cache.get_or_load(key, load).await?
            }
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

    /// Commits a new version of product `id`, and sees to the cache.
    pub(crate) async fn write(&self, id: usize) -> Result<u32> {
        let update = async || anyhow::Ok(self.saw(id, version(&self.pool, UPDATE, id).await?));
        match &self.cache {
            Layer::Plain(plain) => {
                let new = update().await?;
                plain.delete(&self.keys[id]).await.map(|()| new)
            }
            Layer::Fenced(cache) => {
                let new = update().await?;
                Ok(cache.invalidate(&self.keys[id]).await.map(|()| new)?)
            }
            Layer::Followed { source, transactions, .. } => {
                let _open = transactions.acquire().await?;
                // Boxed, so that the other contenders' writes stay small.
                Box::pin(self.commit(source, id)).await
            }
            Layer::Strict(_) => update().await,
        }
    }

    /// Ends the work that the last turn left, and moves the turn's counts to `log`.
    pub(crate) async fn settle(&self, log: &mut Log) -> Result<()> {
        if let Layer::Followed { source, .. } = &self.cache {
            source.sync().await?;
        }
        (log.queries, log.commits) =
            (self.queries.swap(0, Relaxed), mem::take(&mut *self.commits()));
        Ok(())
    }

    async fn commit(&self, source: &SqlSource<Postgres>, id: usize) -> Result<u32> {
        let mut transaction = self.pool.begin().await?;
        let new = version(&mut *transaction, UPDATE, id).await?;
        self.saw(id, new - 1);
        source.commit_strict(transaction).await?;
        Ok(self.saw(id, new))
    }

    async fn load(&self, id: usize, delay: Duration) -> Result<Value> {
        self.queries.fetch_add(1, Relaxed);
        let query = version(&self.pool, "SELECT version FROM products WHERE id = $1", id);
        let version = self.saw(id, query.await?);
        if !delay.is_zero() {
            tokio::time::sleep(delay).await;
        }
        Ok(product(id, version, Size::Small))
    }

    /// Notes that the database has just shown `version` to be committed, and passes it on.
    fn saw(&self, id: usize, version: u32) -> u32 {
        self.commits().push(Sighting { id: id as u32, version, at: now() });
        version
    }

    fn commits(&self) -> MutexGuard<'_, Vec<Sighting>> {
        self.commits.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn version(database: impl PgExecutor<'_>, sql: &'static str, id: usize) -> Result<u32> {
    let version: i32 = sqlx::query_scalar(sql).bind(id as i32).fetch_one(database).await?;
    Ok(version.try_into()?)
}
