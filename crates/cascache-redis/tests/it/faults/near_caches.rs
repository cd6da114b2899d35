//! Leased near caches, while the Redis that holds their leases fails.

use std::time::Duration;

use cascache_redis::RedisStore;
use cascache_servers::{Flow, Proxy, Redis, RedisCluster, RedisSentinel};

use crate::{deployments::IMPATIENT, replicas::Traffic};

const STATE: &str = "cas:5:mixed~";

/// The checker on three replicas. The one with the near cache connects to `near_url`.
async fn leased_traffic(near_url: &str, url: &str) -> Traffic {
    let store =
        |url| RedisStore::builder(url).timeout(IMPATIENT).leases(Duration::from_millis(400));
    Traffic::start([near_url, url, url].map(|url| store(url).connect_lazy().unwrap())).await
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_lease_state_is_evicted_flushed_or_rolled_back() {
    let mut redis = Redis::start();
    let traffic = leased_traffic(&redis.url(), &redis.url()).await;
    for loss in [&["DEL", STATE][..], &["FLUSHALL"]] {
        redis.command(loss);
        traffic.flows().await;
    }
    redis.command(&["SAVE"]);
    traffic.flows().await;
    redis.restart();
    traffic.finish().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_holder_is_cut_off_while_others_invalidate() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let traffic = leased_traffic(&proxy.url(), &redis.url()).await;
    for flow in [Flow::Closed, Flow::Blackhole] {
        proxy.set(flow);
        traffic.suffers().await;
        traffic.invalidates().await;
        proxy.set(Flow::Open);
        traffic.flows().await;
    }
    traffic.finish().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_primary_dies_and_sentinel_replaces_it() {
    let mut group = RedisSentinel::start();
    let traffic = leased_traffic(&group.url(), &group.url()).await;
    group.kill_primary();
    traffic.finish().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_slot_of_the_lease_state_migrates() {
    let cluster = RedisCluster::start();
    let traffic = leased_traffic(&cluster.url(), &cluster.url()).await;
    let slot = cluster.slot(STATE);
    let from = RedisCluster::first_owner(slot);
    let to = (from + 1) % 3;

    cluster.begin_migration(slot, from, to);
    cluster.migrate_keys(slot, from, to, 100);
    traffic.flows().await;
    cluster.finish_migration(slot, from, to);
    traffic.finish().await;
}
