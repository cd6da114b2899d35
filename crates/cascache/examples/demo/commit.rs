//! Act two: rows change, and nobody calls `invalidate`.

use std::time::{Duration, Instant};

use cascache::{BoxError, Cache, quickcache::QuickCacheProvider};
use cascache_sql::{
    SqlSource, Watch,
    sqlx::{self, ConnectOptions, SqlitePool, sqlite::SqliteConnectOptions},
};

use crate::{
    NEW, OLD,
    replica::{Plain, Replica, TTL},
};

const UPDATE: &str = "UPDATE users SET email = $1 WHERE id = $2";

/// What the plain cache and cascache serve after each write.
pub(crate) struct Served {
    pub(crate) after_the_stop: [String; 2],
    pub(crate) after_the_update: [String; 2],
    /// How long cascache took to see the other connection's update.
    pub(crate) lag: Duration,
}

pub(crate) async fn play() -> Result<Served, BoxError> {
    let dir = tempfile::tempdir()?;
    let file = SqliteConnectOptions::new().filename(dir.path().join("demo.db"));
    let pool = SqlitePool::connect_with(file.clone().create_if_missing(true)).await?;
    sqlx::query("CREATE TABLE users (id INTEGER PRIMARY KEY, email TEXT)").execute(&pool).await?;
    sqlx::query("INSERT INTO users VALUES (1, $1), (2, $1)").bind(OLD).execute(&pool).await?;

    let source = SqlSource::open(pool.clone()).await?;
    source.install(&Watch::table("users").key("user", "{id}")).await?;
    let users: Cache<String> = Cache::builder("user").ttl(TTL).source(&source).in_memory(100)?;
    let plain = Plain(QuickCacheProvider::new(100));

    let email = async |id: &str| {
        let query = sqlx::query_scalar("SELECT email FROM users WHERE id = $1").bind(id);
        query.fetch_one(&pool).await.unwrap_or_else(|error| format!("({error})"))
    };
    let serve = async |id| {
        Ok::<_, BoxError>([plain.read(id, email(id)).await?, users.read(id, email(id)).await?])
    };
    serve("1").await?;
    serve("2").await?;

    let mut transaction = pool.begin().await?;
    sqlx::query(UPDATE).bind(NEW).bind(1).execute(&mut *transaction).await?;
    source.commit(transaction).await?;
    // Here the writer would have gone on to invalidate the plain cache.
    let after_the_stop = serve("1").await?;

    sqlx::query(UPDATE).bind(NEW).bind(2).execute(&mut file.connect().await?).await?;
    let updated = Instant::now();
    while serve("2").await?[1] == OLD && updated.elapsed() < TTL / 2 {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    let served =
        Served { after_the_stop, lag: updated.elapsed(), after_the_update: serve("2").await? };
    pool.close().await;
    Ok(served)
}

#[tokio::test]
async fn only_the_plain_cache_misses_the_writes() {
    let served = play().await.unwrap();
    assert_eq!([served.after_the_stop, served.after_the_update], [[OLD, NEW], [OLD, NEW]]);
}
