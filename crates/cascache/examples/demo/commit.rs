//! Act two: rows change, and nobody calls `invalidate`.

use std::time::{Duration, Instant};

use cascache::BoxError;

use crate::{
    OLD,
    replica::TTL,
    users::{Database, update},
};

/// What the plain cache and cascache serve after each write.
pub(crate) struct Served {
    pub(crate) after_the_stop: [String; 2],
    pub(crate) after_the_update: [String; 2],
    /// How long cascache took to see the other connection's update.
    pub(crate) lag: Duration,
}

pub(crate) async fn play() -> Result<Served, BoxError> {
    let database = Database::create().await?;
    let caches = database.caches(&database.source).await?;

    let mut transaction = database.pool.begin().await?;
    update(&mut *transaction, "1").await?;
    database.source.commit(transaction).await?;
    // Here the writer would have gone on to invalidate the plain cache.
    let after_the_stop = caches.serve("1").await?;

    database.update_from_outside("2").await?;
    let updated = Instant::now();
    while caches.serve("2").await?[1] == OLD && updated.elapsed() < TTL / 2 {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    let (lag, after_the_update) = (updated.elapsed(), caches.serve("2").await?);
    database.pool.close().await;
    Ok(Served { after_the_stop, after_the_update, lag })
}

#[tokio::test]
async fn only_the_plain_cache_misses_the_writes() {
    let served = play().await.unwrap();
    assert_eq!([served.after_the_stop, served.after_the_update], [[OLD, crate::NEW]; 2]);
}
