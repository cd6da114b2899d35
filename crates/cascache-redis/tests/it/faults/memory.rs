//! Redis is full, or has been flushed.

use cascache_core::{FenceState, Store, WriteOutcome};
use cascache_servers::{Redis, Reply};

use crate::{
    deployments::{connect, standalone},
    entries::{HOUR, fence, key, keys, reserve, sized_write},
    replicas::{Traffic, cache, fill, read},
};

/// Takes the limit to below what an empty server uses.
fn exhaust(redis: &Redis) {
    redis.command(&["CONFIG", "SET", "maxmemory", "1"]);
}

#[tokio::test]
async fn hits_and_invalidations_work_when_redis_is_full() {
    let (store, redis) = standalone().await;
    let users = cache(store);
    for name in ["1", "2", "3"] {
        fill(&users, name, "old").await;
    }
    exhaust(&redis);
    redis.command(&["SCRIPT", "FLUSH"]);

    for _ in 0..20 {
        assert_eq!(read(&users, "uncached", "loaded").await, "loaded");
        assert_eq!(read(&users, "1", "unused").await, "old");
    }
    assert_eq!(users.get_many(&["1", "2", "uncached"]).await.unwrap().found.len(), 2);
    users.invalidate("1").await.unwrap();
    assert_eq!(read(&users, "1", "new").await, "new");
    users.clear().await.unwrap();
    assert_eq!(redis.command(&["DBSIZE"]), Reply::Integer(0));
}

#[tokio::test]
async fn a_full_redis_finds_old_fences_and_makes_no_new_ones() {
    let (store, redis) = standalone().await;
    let old = reserve(&store, &key("old")).await;
    exhaust(&redis);

    assert_eq!(reserve(&store, &key("old")).await, old);
    let slots = store.reserve(&[key("new"), key("old")], HOUR).await.unwrap();
    assert!(
        matches!(&slots[0].fence, FenceState::Unknown(why) if why.to_string().contains("maxmemory"))
    );
    assert_eq!(slots[1].live_fence(), Some(old));
}

#[tokio::test]
async fn a_full_redis_rejects_every_write_of_a_batch_and_keeps_no_old_value() {
    let (store, redis) = standalone().await;
    let mut writes = Vec::new();
    for key in keys("", 3) {
        writes.push(sized_write(&key, reserve(&store, &key).await, 100));
    }
    store.write(&writes).await.unwrap();
    exhaust(&redis);

    assert_eq!(store.write(&writes).await.unwrap(), [WriteOutcome::Rejected; 3]);
    assert_eq!(fence(&store, &writes[2].key).await, None);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_checker_finds_nothing_under_each_eviction_policy() {
    let (store, redis) = standalone().await;
    let traffic = Traffic::start([store, connect(&redis.url()).await]).await;
    let evicting = ["allkeys", "volatile"]
        .map(|keys| ["lru", "lfu", "random"].map(|by| format!("{keys}-{by}")));
    for policy in
        evicting.as_flattened().iter().map(String::as_str).chain(["volatile-ttl", "noeviction"])
    {
        redis.command(&["CONFIG", "SET", "maxmemory-policy", policy]);
        redis.command(&["CONFIG", "RESETSTAT"]);
        exhaust(&redis);
        traffic.invalidates().await;
        assert_eq!(redis.info("evicted_keys").unwrap() == "0", policy == "noeviction");
        redis.command(&["CONFIG", "SET", "maxmemory", "0"]);
        traffic.flows().await;
    }
    assert_eq!(traffic.finish().await.write_errors, 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_checker_finds_nothing_while_keys_and_scripts_are_flushed() {
    let (store, redis) = standalone().await;
    let traffic = Traffic::start([store, connect(&redis.url()).await]).await;
    for _ in 0..3 {
        for flush in [&["FLUSHALL"][..], &["SCRIPT", "FLUSH"]] {
            redis.command(flush);
            traffic.flows().await;
        }
    }
    assert!(redis.take_command_counts()["eval"] >= 3, "scripts were sent again");
    assert_eq!(traffic.finish().await.write_errors, 0);
}
