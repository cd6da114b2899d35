//! Redis goes back in time.

use std::fs;

use cascache_core::{Split, Store, WriteOutcome};
use cascache_quickcache::QuickCacheProvider;
use cascache_servers::{Redis, Reply};

use crate::{
    deployments::{builder, connect, impatient, standalone},
    entries::{HOUR, fence, key, keys, reserve, write},
    replicas::{Traffic, cache, fill, read},
    waiting::eventually,
};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_restart_from_an_old_snapshot_revives_nothing_for_old_or_new_clients() {
    let (old, mut redis) = standalone().await;
    let users = cache(old.clone());
    let names = ["for the old client", "for a new client"];
    let local = Split::new(QuickCacheProvider::new(100), old.version_store());
    let local = cascache::Cache::builder("local").build(local, cascache::codec::Utf8).unwrap();
    let elsewhere = "cas:5:local^42";
    fill(&local, "42", "old").await;
    for name in names {
        fill(&users, name, "old").await;
    }
    let in_flight = reserve(&old, &key("in flight")).await;
    redis.command(&["SAVE"]);
    users.clear().await.unwrap();
    assert_eq!(redis.command(&["DEL", elsewhere]), Reply::Integer(1));

    redis.restart();
    assert_eq!(redis.command(&["EXISTS", elsewhere, key(names[0]).as_str()]), Reply::Integer(2));
    fill(&users, names[0], "new").await;
    fill(&cache(connect(&redis.url()).await), names[1], "new").await;
    fill(&local, "42", "new").await;
    assert_eq!(write(&old, &key("in flight"), in_flight).await, WriteOutcome::VersionMismatch);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_restart_from_an_aof_that_lost_its_tail_revives_nothing() {
    let mut redis = Redis::start_with(&["--appendonly", "yes", "--appendfsync", "always"]);
    let users = cache(connect(&redis.url()).await);
    let aof = redis.dir().join("appendonlydir/appendonly.aof.1.incr.aof");
    fill(&users, "42", "old").await;
    let before = fs::read(&aof).unwrap();
    users.invalidate("42").await.unwrap();

    redis.kill();
    fs::write(&aof, before).unwrap();
    redis.restart();
    assert_eq!(redis.command(&["EXISTS", key("42").as_str()]), Reply::Integer(1));
    fill(&users, "42", "new").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_checker_finds_nothing_across_restarts_from_old_snapshots() {
    let mut redis = Redis::start();
    let traffic = Traffic::start([(); 2].map(|()| impatient(&redis.url()))).await;
    for _ in 0..4 {
        redis.command(&["SAVE"]);
        traffic.flows().await;
        redis.restart();
        traffic.flows().await;
    }
    traffic.finish().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn without_rollback_detection_an_old_snapshot_does_revive_values() {
    let mut redis = Redis::start();
    let users = cache(builder(&redis.url()).detect_rollbacks(false).connect().await.unwrap());
    fill(&users, "42", "old").await;
    redis.command(&["SAVE"]);
    users.invalidate("42").await.unwrap();

    redis.restart();
    eventually("the store is back", async || users.get("42").await.is_ok()).await;
    assert_eq!(read(&users, "42", "new").await, "old");
}

#[tokio::test]
async fn clients_agree_on_the_new_id_after_a_first_replica_attaches() {
    let (old, primary) = standalone().await;
    let (id, replica) = (primary.info("master_replid"), Redis::start());
    replica.replicate(&primary);
    assert_ne!(primary.info("master_replid"), id);

    let reserved = reserve(&connect(&primary.url()).await, &key("42")).await;
    assert_eq!(fence(&old, &key("42")).await, Some(reserved));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn entries_of_a_dead_incarnation_cost_one_info_in_all() {
    let (store, mut redis) = standalone().await;
    let keys = keys("", 500);
    store.reserve(&keys, HOUR).await.unwrap();
    drop(store);
    redis.command(&["SAVE"]);
    redis.restart();
    let store = connect(&redis.url()).await;
    redis.command(&["CONFIG", "RESETSTAT"]);

    let slots = store.read(&keys).await.unwrap();
    assert!(slots.iter().all(|slot| slot.frame.is_some() && slot.live_fence().is_none()));
    assert!(redis.info("total_commands_processed").unwrap().parse::<u32>().unwrap() < 100);
}
