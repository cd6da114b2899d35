//! Plays the slow-loader race against a plain cache and against cascache.
//!
//! ```sh
//! cargo run --example demo                  # one process, no server
//! cargo run --example demo -- --redis URL   # two replicas, each with its own connection
//! ```

use std::{convert::Infallible, process::ExitCode, sync::Mutex, time::Duration};

use cascache::{
    BoxError, Cache, Error,
    codec::Utf8,
    core::{Item, Provider},
    quickcache::QuickCacheProvider,
};
use cascache_redis::RedisStore;
use tokio::sync::oneshot;

const OLD: &str = "old@example.com";
const NEW: &str = "new@example.com";
const TTL: Duration = Duration::from_secs(30);

/// What a service asks of its cache.
trait Replica {
    async fn read(&self, key: &str, load: impl Load) -> Result<String, Error>;
    async fn invalidate(&self, key: &str) -> Result<(), Error>;
}

trait Load: Future<Output = String> + Send {}

impl<F: Future<Output = String> + Send> Load for F {}

/// Cache-aside with get, set and delete.
struct Plain<P>(P);

impl<P: Provider> Replica for Plain<P> {
    async fn read(&self, key: &str, load: impl Load) -> Result<String, Error> {
        if let Some(hit) = self.0.get(key).await? {
            return Ok(String::from_utf8_lossy(&hit).into_owned());
        }
        let value = load.await;
        self.0.set(Item::new(key, value.clone().into(), TTL)).await?;
        Ok(value)
    }

    async fn invalidate(&self, key: &str) -> Result<(), Error> {
        self.0.delete(key).await
    }
}

impl Replica for Cache<String> {
    async fn read(&self, key: &str, load: impl Load) -> Result<String, Error> {
        self.get_or_load(key, || async { Ok::<_, Infallible>(load.await) }).await
    }

    async fn invalidate(&self, key: &str) -> Result<(), Error> {
        Cache::invalidate(self, key).await
    }
}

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
async fn play(redis: Option<&str>) -> Result<[String; 2], Error> {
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

async fn run(args: &[String]) -> Result<(), BoxError> {
    let (redis, reader, writer) = match args {
        [] => (None, "One task", "Another task"),
        [flag, url] if flag == "--redis" => (Some(url.as_str()), "Replica A", "Replica B"),
        _ => return Err("usage: cargo run --example demo [-- --redis URL]".into()),
    };
    let served = play(redis).await?;

    println!("1. {reader} misses and reads {OLD} from the database, slowly.");
    println!("2. {writer} commits {NEW} and invalidates the key.");
    println!("3. The slow load ends and offers {OLD} to the cache.");
    println!("4. The next read gets:\n");
    for (cache, value) in ["plain cache", "cascache"].into_iter().zip(served) {
        let verdict = if value == NEW { "current" } else { "STALE until its TTL ends" };
        println!("   {cache:<12} {value}  {verdict}");
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let args = std::env::args_os().skip(1).map(|arg| arg.to_string_lossy().into_owned());
    let Err(error) = run(&args.collect::<Vec<_>>()).await else { return ExitCode::SUCCESS };
    eprintln!("error: {error}");
    ExitCode::FAILURE
}

#[tokio::test]
async fn only_the_plain_cache_loses_the_race() {
    let redis = cascache_servers::Redis::start();
    for url in [None, Some(redis.url())] {
        assert_eq!(play(url.as_deref()).await.unwrap(), [OLD, NEW]);
    }
}
