//! URLs, options, and whose connections end when.

use std::time::Duration;

use cascache_core::{ErrorKind, Store};
use cascache_redis::{RedisStore, RedisStoreBuilder, fred::prelude::*};
use cascache_servers::{Redis, RedisSentinel, Reply};

use crate::{
    access::exercise,
    deployments::{
        IMPATIENT, borrowing, builder, client, connect, own_pool, shared_cluster, shared_sentinel,
    },
    entries::{fence, key, reserve},
    replicas::{cache, fill},
    waiting::eventually,
};

#[test]
fn a_bad_url_names_the_cause_and_never_the_password() {
    let cases = [
        ("", "write it like"),
        ("hunter2", "write it like"),
        ("app:hunter2@127.0.0.1", "scheme"),
        ("hunter2://127.0.0.1", "scheme"),
        ("redis-hunter2://127.0.0.1", "scheme"),
        ("redis://:hunter2@", "host"),
        ("redis:hunter2", "database"),
        ("redis://:hunter2@127.0.0.1:99999", "port"),
        ("redis://app:1/hunter2@127.0.0.1", "percent-encode"),
        ("redis://app:1#hunter2@127.0.0.1", "percent-encode"),
        ("redis://app:1?hunter2@127.0.0.1", "percent-encode"),
        ("redis://:hunter2%ff@127.0.0.1", "UTF-8"),
        ("redis://:hunter2@127.0.0.1/256", "0 to 255"),
        ("redis://127.0.0.1?password=hunter2", "unknown parameter"),
        ("unix://", "path"),
        ("unix://app:1/hunter2@/run/redis.sock", "three slashes"),
        ("unix://run/redis.sock", "three slashes"),
        ("unix:///run/redis.sock?db=hunter2", "0 to 255"),
        ("unix:///run/redis.sock?pass=hunter2%ff", "UTF-8"),
        ("unix:///run/redis.sock?secret=hunter2", "unknown parameter"),
        ("redis-cluster://:hunter2@127.0.0.1/1", "database 0"),
        ("redis-cluster://127.0.0.1?node=app:hunter2", "host:port"),
        ("redis-sentinel://127.0.0.1?sentinelPassword=hunter2", "sentinelServiceName"),
    ];
    for (url, cause) in cases {
        let error = RedisStore::builder(url).connect_lazy().unwrap_err();
        let shown = format!("{error} {error:?}");
        assert_eq!(error.kind(), ErrorKind::Config);
        assert!(shown.contains(cause) && !shown.contains("hunter2"), "{url}: {shown}");
    }
}

#[test]
fn debug_output_shows_no_password() {
    let builder = RedisStore::builder("redis://app:hunter2@127.0.0.1");
    let store = builder.clone().connect_lazy().unwrap();
    let shown = format!("{builder:?} {store:?} {:?} {:?}", store.provider(), store.version_store());
    assert!(!shown.contains("hunter2"), "{shown}");
}

#[test]
fn a_duration_out_of_range_names_the_limit() {
    let builder = || RedisStore::builder("redis://127.0.0.1");
    for duration in [Duration::ZERO, Duration::MAX] {
        for builder in [builder().timeout(duration), builder().leases(duration)] {
            assert!(builder.connect_lazy().unwrap_err().to_string().contains("1 ms to 1 hour"));
        }
    }
}

#[cfg(not(feature = "tls"))]
#[test]
fn a_tls_url_without_the_feature_is_refused() {
    let error = RedisStore::builder("rediss://127.0.0.1").connect_lazy().unwrap_err();
    assert!(error.to_string().contains("redis-tls"), "{error}");
}

#[tokio::test]
async fn connect_fails_when_the_server_is_down() {
    let mut redis = Redis::start();
    redis.kill();
    let error = RedisStore::connect(redis.url()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Store);
    assert!(error.to_string().contains(&redis.port().to_string()), "{error}");
}

#[tokio::test]
async fn a_url_of_the_wrong_deployment_is_a_config_error() {
    let (redis, group) = (Redis::start(), shared_sentinel());
    let as_cluster = redis.url().replace("redis:", "redis-cluster:");
    for url in [as_cluster, group.url().replace("=main", "=unknown")] {
        assert_eq!(builder(&url).connect().await.unwrap_err().kind(), ErrorKind::Config, "{url}");
    }
}

#[tokio::test]
async fn a_unix_socket_url_takes_a_login_and_a_database() {
    let redis = Redis::start_with(&["--unixsocket", "a b.sock"]);
    redis.command(&["ACL", "SETUSER", "app", "on", ">p@s+s", "~*", "&*", "+@all"]);
    let path = format!("{}/a%20b.sock", redis.dir().display());
    exercise(builder(&format!("unix://{path}"))).await;

    redis.command(&["ACL", "SETUSER", "default", "-set"]);
    for (url, database) in [
        (format!("redis+unix://{path}?db=3&user=app&pass=p%40s+s"), "db3"),
        (format!("valkey+unix://app:p%40s+s@localhost{path}?db=4"), "db4"),
    ] {
        reserve(&connect(&url).await, &key("42")).await;
        assert!(redis.info(database).is_some());
    }
}

#[tokio::test]
async fn a_plus_in_the_password_of_a_sentinel_stays_a_plus() {
    let group = RedisSentinel::start_with_sentinels(1);
    group.sentinels[0].command(&["ACL", "SETUSER", "a+b", "on", ">c+d e", "&*", "+@all"]);
    let url = format!("{}&sentinelUsername=a+b&sentinelPassword=c+d%20e", group.url());
    reserve(&connect(&url).await, &key("42")).await;
}

#[tokio::test]
async fn the_url_picks_the_database() {
    let redis = Redis::start();
    reserve(&connect(&format!("valkey://127.0.0.1:{}/3", redis.port())).await, &key("42")).await;
    assert!(redis.info("db3").is_some() && redis.info("db0").is_none());
}

#[tokio::test]
async fn connections_end_with_the_last_clone() {
    let redis = Redis::start();
    let others = || redis.info("connected_clients").unwrap().parse::<u32>().unwrap() - 1;
    let provider = connect(&redis.url()).await.provider();
    eventually("there is one for reads and one for invalidations", async || others() == 2).await;
    drop(provider);
    eventually("there is none", async || others() == 0).await;
}

#[tokio::test]
async fn the_users_pool_carries_the_commands_and_stays_open() {
    let (store, (pool, redis)) = own_pool().await;
    let users = cache(store);
    fill(&users, "42", "ann").await;
    eventually("the store has added only its connection for invalidations", async || {
        redis.info("connected_clients").unwrap() == "4"
    })
    .await;

    users.close().await.unwrap();
    drop(users);
    for pooled in pool.clients() {
        assert_eq!(pooled.ping::<String>(None).await.unwrap(), "PONG");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_rollback_is_noticed_when_the_users_client_reconnects_by_itself() {
    let mut redis = Redis::start();
    let client = client(&redis.url(), Some(ReconnectPolicy::new_constant(0, 5))).await;
    let (store, key) = (borrowing(client.clone()).await, [key("42")]);
    reserve(&store, &key[0]).await;
    redis.command(&["SAVE"]);
    store.invalidate(&key).await.unwrap();

    redis.restart();
    eventually("the client is back", async || client.ping::<()>(None).await.is_ok()).await;
    eventually("the store is back", async || {
        store.read(&key).await.inspect(|slots| assert_eq!(slots[0].live_fence(), None)).is_ok()
    })
    .await;
    assert_eq!(redis.command(&["EXISTS", key[0].as_str()]), Reply::Integer(1));
}

#[tokio::test]
async fn the_store_outlives_a_client_that_never_reconnects() {
    let redis = Redis::start();
    let store = RedisStoreBuilder::from_client(client(&redis.url(), None).await);
    let users = cache(store.timeout(IMPATIENT).connect_lazy().unwrap());
    fill(&users, "42", "ann").await;

    redis.command(&["CLIENT", "KILL", "TYPE", "normal"]);
    eventually("the store is back", async || users.get("42").await.is_ok_and(|hit| hit.is_some()))
        .await;
}

#[tokio::test]
async fn a_client_for_cluster_or_sentinel_lends_its_settings() {
    let (cluster, group) = (shared_cluster(), shared_sentinel());
    for url in [cluster.url(), group.url()] {
        let client = Builder::from_config(Config::from_url(&url).unwrap()).build().unwrap();
        let (store, key) = (borrowing(client).await, key("lent"));
        let reserved = reserve(&store, &key).await;
        assert_eq!(fence(&connect(&url).await, &key).await, Some(reserved));
    }
}
