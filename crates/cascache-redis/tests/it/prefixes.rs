//! A prefix before every key and channel.

use cascache::Split;
use cascache_core::{ErrorKind, Store};
use cascache_servers::{Redis, RedisCluster, RedisSentinel, Reply};

use crate::{
    access::{as_user, exercise},
    deployments::{builder, connect},
    entries::{HOUR, fence, key, namespace, reserve},
    replicas::{cache, fill},
    waiting::eventually,
};

#[tokio::test]
async fn a_prefix_keeps_every_deployment_within_an_acl_for_it() {
    let (redis, cluster, group) = (Redis::start(), RedisCluster::start(), RedisSentinel::start());
    let servers = || [&redis].into_iter().chain(&cluster.nodes).chain(&group.servers);
    for server in servers() {
        server.command(&["ACL", "SETUSER", "app", "on", ">secret", "~team:*", "&team:*", "+@all"]);
    }
    for url in [redis.url(), cluster.url(), group.url()] {
        let prefixed = builder(&as_user(&url, "app:secret")).key_prefix("team:");
        exercise(prefixed.clone()).await;
        let store = prefixed.connect().await.unwrap();
        for users in
            [cache(store.clone()), cache(Split::new(store.provider(), store.version_store()))]
        {
            fill(&users, "42", "first").await;
            users.invalidate("42").await.unwrap();
            fill(&users, "42", "second").await;
            users.clear().await.unwrap();
            assert_eq!(users.get("42").await.unwrap(), None);
        }
    }
    for server in servers() {
        assert_eq!(server.command(&["ACL", "LOG"]), Reply::Array(Vec::new()), "a denial");
    }
}

#[tokio::test]
async fn a_prefix_is_plain_text_and_clears_only_its_own_keys() {
    let redis = Redis::start();
    let prefixes = ["", "ab", "a*", "a?", "[a]b", "a\\b", "{a}", "é\r\n"];
    let mut stores = Vec::new();
    for prefix in prefixes {
        stores.push(builder(&redis.url()).key_prefix(prefix).connect().await.unwrap());
    }
    for (cleared, prefix) in stores.iter().zip(prefixes) {
        for store in &stores {
            reserve(store, &key("42")).await;
        }
        let named = format!("{prefix}cas:4:user:42");
        assert_eq!(redis.command(&["EXISTS", &named]), Reply::Integer(1));
        cleared.clear(&namespace()).await.unwrap();
        assert_eq!(fence(cleared, &key("42")).await, None);
        assert_eq!(redis.command(&["DBSIZE"]), Reply::Integer(prefixes.len() as i64 - 1));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_sweep_after_a_failover_keeps_to_the_prefix() {
    let group = RedisSentinel::start();
    let store = builder(&group.url()).key_prefix("team:").connect().await.unwrap();
    reserve(&connect(&group.url()).await, &key("42")).await;
    store.clear(&namespace()).await.unwrap();
    reserve(&store, &key("42")).await;
    let keys = || group.servers[1].command(&["KEYS", "*"]).text();
    eventually("both are replicated", async || keys().lines().count() == 2).await;

    group.fail_over();
    eventually("only the other store's key is left", async || keys() == "cas:4:user:42").await;
}

#[tokio::test]
async fn check_names_the_rules_with_the_prefix() {
    let redis = Redis::start();
    redis.command(&["ACL", "SETUSER", "default", "resetkeys", "~cas:*"]);
    let store = builder(&redis.url()).key_prefix("team:").leases(HOUR).connect().await.unwrap();
    let error = store.check().await.unwrap_err();
    assert!(error.to_string().ends_with(": ~team:cas:*"), "{error}");
}

#[test]
fn a_prefix_that_is_too_long_names_the_limit() {
    let error =
        builder("redis://127.0.0.1").key_prefix("x".repeat(257)).connect_lazy().unwrap_err();
    assert!(error.kind() == ErrorKind::Config && error.to_string().contains("256"), "{error}");
}
