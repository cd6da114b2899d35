//! Act one: a slow loader races with an invalidation.

use std::sync::Mutex;

use cascache::{Cache, Error, codec::Utf8, quickcache::QuickCacheProvider};
use cascache_redis::RedisStore;
use tokio::sync::oneshot;

use crate::{
    NEW, OLD,
    replica::{Plain, Replica, TTL},
};

/// Runs the race, and returns what the writer's replica serves after it.
async fn race([reader, writer]: [impl Replica; 2]) -> Result<String, Error> {
    let key = format!("cascache-demo:{:x}", fastrand::u64(..));
    let row = Mutex::new(OLD.to_owned());
    let query = || row.lock().unwrap().clone();
    let (has_read, once_read) = oneshot::channel();
    let (has_written, once_written) = oneshot::channel();

    let slow_read = reader.read(&key, async {
        let value = query();
        _ = has_read.send(());
        _ = once_written.await;
        value
    });
    let write = async {
        _ = once_read.await;
        *row.lock().unwrap() = NEW.to_owned();
        writer.invalidate(&key).await?;
        _ = has_written.send(());
        Ok(())
    };
    tokio::try_join!(slow_read, write)?;

    let served = writer.read(&key, async { query() }).await?;
    writer.invalidate(&key).await?;
    Ok(served)
}

/// What the plain cache and cascache serve.
pub(crate) async fn play(redis: Option<&str>) -> Result<[String; 2], Error> {
    let builder = || Cache::builder("demo").ttl(TTL);
    let Some(url) = redis else {
        let (plain, fenced) = (QuickCacheProvider::new(100), builder().in_memory(100)?);
        let plain = race([plain.clone(), plain].map(Plain)).await?;
        return Ok([plain, race([fenced.clone(), fenced]).await?]);
    };
    let (a, b) = (RedisStore::connect(url).await?, RedisStore::connect(url).await?);
    let plain = race([a.provider(), b.provider()].map(Plain)).await?;
    Ok([plain, race([builder().build(a, Utf8)?, builder().build(b, Utf8)?]).await?])
}

#[tokio::test]
async fn only_the_plain_cache_loses_the_race() {
    let redis = cascache_servers::Redis::start();
    for url in [None, Some(redis.url())] {
        assert_eq!(play(url.as_deref()).await.unwrap(), [OLD, NEW]);
    }
}
