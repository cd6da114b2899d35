//! Extreme keys, lifetimes and sizes, and the keys that they leave in Redis.

use std::{convert::Infallible, time::Duration};

use cascache::{Cache, Split, codec::Utf8};
use cascache_core::{Store, Write, WriteOutcome};
use cascache_servers::{Redis, Reply};

use crate::{
    deployments::{builder, cluster, standalone},
    entries::{HOUR, fence, key, reserve, write},
    replicas::{cache, fill, read},
    waiting::eventually,
};

#[tokio::test]
async fn odd_keys_and_namespaces_are_plain_text() {
    let ((alone, _redis), (clustered, _cluster)) = (standalone().await, cluster().await);
    let odd = ["a b", "a:b", "{a}", "{}", "*", "[a", "\\", "\r\nFLUSHALL\r\n", "\0", "é", "']]--"];
    for store in [alone, clustered] {
        let users = Cache::builder(odd.concat()).build(store, Utf8).unwrap();
        for name in odd {
            fill(&users, name, name).await;
        }
        for name in odd {
            assert_eq!(read(&users, name, "unused").await, name);
            users.invalidate(name).await.unwrap();
            assert_eq!(users.get(name).await.unwrap(), None);
        }
    }
}

/// Stores a tagged entry and a batch entry that are to last for ever.
async fn fill_for_ever(store: impl Store) -> Cache<String> {
    let users = Cache::builder("user").ttl(Duration::MAX).serve_stale(Duration::MAX);
    let users = users.batch_entries(true).near_cache(10).build(store, Utf8).unwrap();
    let load = || async { Ok::<_, Infallible>("ann".to_owned()) };
    users.entry("42").tags(["org:7"]).get_or_load(load).await.unwrap();
    let echo = |missing: Vec<String>| async {
        Ok::<_, Infallible>(missing.into_iter().map(|key| (key.clone(), key)))
    };
    users.get_many_or_load(&["1", "2"], echo).await.unwrap();
    assert_eq!(users.get("42").await.unwrap().unwrap(), "ann");
    users
}

/// Checks that Redis has a key that starts with each of `expected`, and that every key expires.
fn assert_keys(redis: &Redis, expected: &[&str]) {
    let keys = redis.command(&["KEYS", "*"]).text();
    for start in expected {
        assert!(keys.lines().any(|key| key.starts_with(start)), "no {start} among {keys}");
    }
    for key in keys.lines() {
        assert_ne!(redis.command(&["PTTL", key]), Reply::Integer(-1), "{key} never expires");
    }
}

#[tokio::test]
async fn keys_have_their_documented_names_and_expire_even_with_the_longest_ttl() {
    let redis = Redis::start();
    let store = builder(&redis.url()).leases(HOUR).connect().await.unwrap();
    let users = fill_for_ever(store.clone()).await;
    let has_lease = async || redis.command(&["EXISTS", "cas:4:user~"]) == Reply::Integer(1);
    eventually("the near cache has a lease", has_lease).await;
    assert_keys(&redis, &["cas:4:user:42", "cas:4:user#org:7", "cas:4:user@"]);

    users.close().await.unwrap();
    redis.command(&["FLUSHALL"]);
    fill_for_ever(Split::new(store.provider(), store.version_store())).await;
    assert_keys(&redis, &["cas:4:user:42", "cas:4:user^42", "cas:4:user!"]);
}

#[tokio::test]
async fn a_value_over_the_limit_is_rejected_and_the_old_one_goes() {
    let (store, _redis) = standalone().await;
    let key = key("42");
    let live = reserve(&store, &key).await;
    assert_eq!(write(&store, &key, live).await, WriteOutcome::Stored);

    // Zeroes that nobody reads take no memory.
    let huge = Write::new(key.clone(), Some(live), vec![0; (512 << 20) + 1].into(), HOUR);
    assert_eq!(store.write(&[huge]).await.unwrap(), [WriteOutcome::Rejected]);
    assert_eq!(fence(&store, &key).await, None);
}

#[tokio::test]
async fn a_value_that_the_server_refuses_still_reaches_its_caller() {
    let redis = Redis::start_with(&["--proto-max-bulk-len", "1mb"]);
    let users = cache(builder(&redis.url()).connect().await.unwrap());
    let large = "x".repeat(1 << 20);
    assert!(read(&users, "42", &large).await == large);
    fill(&users, "42", "small").await;
}
