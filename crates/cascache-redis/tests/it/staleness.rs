//! The staleness checker on each topology, while keys are evicted.

use std::time::Duration;

use cascache::{Cache, Split, codec::Utf8};
use cascache_core::Store;
use cascache_quickcache::QuickCacheProvider;
use cascache_redis::RedisStore;
use cascache_servers::{Redis, RedisCluster, Reply};
use cascache_testkit::Checker;

use crate::deployments::{builder, connect, shared_sentinel};

#[derive(Clone, Copy)]
enum Extra {
    Nothing,
    BatchEntries,
    NearCache,
}

/// Runs three replicas, each on a store of its own, and deletes random keys from `servers`.
async fn check<S: Store>(servers: &[Redis], extra: Extra, store: impl AsyncFn() -> S) {
    let mut replicas = Vec::new();
    for _ in 0..3 {
        let builder = Cache::builder("checked").negative_ttl(Duration::from_secs(60));
        let builder = match extra {
            Extra::Nothing => builder,
            Extra::BatchEntries => builder.batch_entries(true),
            Extra::NearCache => builder.near_cache(100),
        };
        replicas.push(builder.build(store().await, Utf8).unwrap());
    }
    let evict = async {
        for server in servers.iter().cycle() {
            if let Reply::Bytes(key) = server.command(&["RANDOMKEY"]) {
                server.try_command(&[&b"DEL"[..], &key]).unwrap();
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        std::future::pending().await
    };
    let report = tokio::select! {
        report = Checker::new(2).reads(1500).run_caches(&replicas) => report,
        () = evict => unreachable!(),
    };
    report.assert_clean();
    assert_eq!(report.read_errors + report.write_errors, 0, "{report}");
}

async fn check_standalone<S: Store>(extra: Extra, topology: fn(RedisStore) -> S) {
    let servers = [Redis::start()];
    check(&servers, extra, async || topology(connect(&servers[0].url()).await)).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn all_in_redis() {
    for extra in [Extra::Nothing, Extra::BatchEntries, Extra::NearCache] {
        check_standalone(extra, |store| store).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn local_values_with_fences_in_redis() {
    let split = |store: RedisStore| Split::new(QuickCacheProvider::new(6), store.version_store());
    check_standalone(Extra::Nothing, split).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn both_halves_in_redis() {
    for extra in [Extra::BatchEntries, Extra::NearCache] {
        check_standalone(extra, |store| Split::new(store.provider(), store.version_store())).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn batches_tags_and_clear_across_slots() {
    let cluster = RedisCluster::start();
    check(&cluster.nodes, Extra::BatchEntries, async || connect(&cluster.url()).await).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn leased_near_caches_on_every_deployment() {
    let (redis, cluster, group) = (Redis::start(), RedisCluster::start(), shared_sentinel());
    for url in [redis.url(), cluster.url(), group.url()] {
        let leased =
            async || builder(&url).leases(Duration::from_millis(500)).connect().await.unwrap();
        check(&[], Extra::NearCache, leased).await;
    }
}
