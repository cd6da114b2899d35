//! A SQLite table that cascache watches, behind a plain cache and behind cascache.

use cascache::{BoxError, Cache, quickcache::QuickCacheProvider};
use cascache_sql::{
    SqlSource, Watch,
    sqlx::{
        self, ConnectOptions, Sqlite, SqliteExecutor, SqlitePool, sqlite::SqliteConnectOptions,
    },
};
use tempfile::TempDir;

use crate::{
    NEW, OLD,
    replica::{Plain, Replica, TTL},
};

/// A file with users 1 and 2.
pub(crate) struct Database {
    pub(crate) pool: SqlitePool,
    pub(crate) source: SqlSource<Sqlite>,
    _dir: TempDir,
}

/// Both caches of the users' addresses.
pub(crate) struct Caches {
    pool: SqlitePool,
    plain: Plain<QuickCacheProvider>,
    users: Cache<String>,
}

impl Database {
    pub(crate) async fn create() -> Result<Self, BoxError> {
        let dir = tempfile::tempdir()?;
        let file = SqliteConnectOptions::new().filename(dir.path().join("demo.db"));
        let pool = SqlitePool::connect_with(file.create_if_missing(true)).await?;
        let create = sqlx::query("CREATE TABLE users (id INTEGER PRIMARY KEY, email TEXT)");
        create.execute(&pool).await?;
        sqlx::query("INSERT INTO users VALUES (1, $1), (2, $1)").bind(OLD).execute(&pool).await?;

        let source = SqlSource::open(pool.clone()).await?;
        source.install(&Watch::table("users").key("user", "{id}")).await?;
        Ok(Self { pool, source, _dir: dir })
    }

    /// Caches that hold both users. cascache's is built with `source`.
    pub(crate) async fn caches(&self, source: &SqlSource<Sqlite>) -> Result<Caches, BoxError> {
        let caches = Caches {
            pool: self.pool.clone(),
            plain: Plain(QuickCacheProvider::new(100)),
            users: Cache::builder("user").ttl(TTL).source(source).in_memory(100)?,
        };
        caches.serve("1").await?;
        caches.serve("2").await?;
        Ok(caches)
    }

    /// Changes a user as another program would: on a connection that knows nothing of any cache.
    pub(crate) async fn update_from_outside(&self, id: &str) -> sqlx::Result<()> {
        update(&mut self.pool.connect_options().connect().await?, id).await
    }
}

impl Caches {
    /// What the plain cache and cascache serve.
    pub(crate) async fn serve(&self, id: &str) -> Result<[String; 2], BoxError> {
        Ok([self.plain.read(id, self.email(id)).await?, self.users.read(id, self.email(id)).await?])
    }

    /// How many reads cascache has answered from memory.
    pub(crate) fn hits(&self) -> u64 {
        self.users.stats().hits
    }

    async fn email(&self, id: &str) -> String {
        let query = sqlx::query_scalar("SELECT email FROM users WHERE id = $1").bind(id);
        query.fetch_one(&self.pool).await.unwrap_or_else(|error| format!("({error})"))
    }
}

/// Gives a user the new address.
pub(crate) async fn update(connection: impl SqliteExecutor<'_>, id: &str) -> sqlx::Result<()> {
    let update = sqlx::query("UPDATE users SET email = $1 WHERE id = $2").bind(NEW).bind(id);
    update.execute(connection).await.map(drop)
}
