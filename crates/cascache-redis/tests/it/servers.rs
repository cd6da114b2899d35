//! Servers and proxies that are not what their URL suggests, or that announce something odd.

use std::slice;

use cascache_core::{ErrorKind, Store, WriteOutcome};
use cascache_redis::RedisStore;
use cascache_servers::{Redis, RedisCluster, Relay, Reply};
use futures_util::future::join_all;

use crate::{
    deployments::{builder, connect, shared_cluster},
    entries::{HOUR, fence, key, keys, namespace, reserve, sized_write},
    replicas::{Traffic, cache, fill},
    waiting::eventually,
};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_one_shard_cluster_works_under_a_standalone_url() {
    let cluster = RedisCluster::start_one_shard();
    let (url, keys) = (cluster.nodes[0].url(), keys("", 8));
    // Each kind of call gets a new store, which has yet to learn that keys must share a slot.
    let slots = connect(&url).await.reserve(&keys, HOUR).await.unwrap();
    let fences: Vec<_> = slots.iter().map(|slot| slot.live_fence().unwrap()).collect();
    let mut write = sized_write(&keys[0], fences[0], 8);
    write.requires.push((keys[1].clone(), fences[1]));
    assert_eq!(connect(&url).await.write(&[write]).await.unwrap(), [WriteOutcome::Stored]);
    let slots = connect(&url).await.read(&keys[..3]).await.unwrap();
    assert!(slots.iter().all(|slot| slot.live_fence().is_some()));

    let store = connect(&url).await;
    for result in join_all(keys.iter().map(|key| store.invalidate(slice::from_ref(key)))).await {
        result.unwrap();
    }
    assert_eq!(cluster.nodes[0].command(&["DBSIZE"]), Reply::Integer(0));
    let report = Traffic::start([store, connect(&url).await]).await.finish().await;
    assert_eq!(report.write_errors, 0, "{report}");
}

#[tokio::test]
async fn a_standalone_url_finds_the_rest_of_a_cluster() {
    let cluster = shared_cluster();
    let namespace = cascache_core::Namespace::new("found").unwrap();
    let keys: Vec<_> = (0..30).map(|index| namespace.entry(&index.to_string()).unwrap()).collect();
    let whole = connect(&cluster.url()).await;
    let are_gone = async || whole.fences(&keys).await.unwrap().iter().all(Option::is_none);
    let lazy = || builder(&cluster.nodes[0].url()).connect_lazy().unwrap();

    whole.reserve(&keys, HOUR).await.unwrap();
    lazy().clear(&namespace).await.unwrap();
    assert!(are_gone().await);

    whole.reserve(&keys, HOUR).await.unwrap();
    lazy().invalidate(&keys).await.unwrap();
    assert!(are_gone().await);
}

#[tokio::test]
async fn clear_follows_a_one_shard_cluster_that_has_grown() {
    let mut cluster = RedisCluster::start_one_shard();
    let store = connect(&cluster.nodes[0].url()).await;
    reserve(&store, &key("42")).await;
    let (slot, second) = (cluster.slot(key("42").as_str()), cluster.add_primary());
    cluster.begin_migration(slot, 0, second);
    cluster.finish_migration(slot, 0, second);

    store.clear(&namespace()).await.unwrap();
    assert_eq!(cluster.nodes[second].command(&["DBSIZE"]), Reply::Integer(0));
}

#[tokio::test]
async fn a_mock_of_a_sharding_proxy_is_refused_whatever_it_passes_on() {
    let shards = [Redis::start(), Redis::start()];
    for keyless in [&["PING"][..], &["PING", "HELLO", "INFO", "CLIENT", "SCAN"]] {
        let proxy = Relay::sharding(&shards, keyless);
        for detect in [false, true] {
            let store = builder(&proxy.url()).detect_rollbacks(detect);
            let lazy = store.clone().connect_lazy().unwrap();
            for error in
                [store.connect().await.unwrap_err(), lazy.read(&keys("", 1)).await.unwrap_err()]
            {
                assert_eq!(error.kind(), ErrorKind::Config);
                let shown = error.to_string();
                assert!(shown.contains("shards") && !shown.contains("detect_rollbacks"), "{shown}");
            }
        }
    }
    assert!(shards.iter().all(|shard| shard.command(&["DBSIZE"]) == Reply::Integer(0)));
}

#[tokio::test]
async fn a_mock_of_a_sharding_proxy_is_refused_while_its_shards_are_full() {
    let shards = [(); 2].map(|()| Redis::start_with(&["--maxmemory", "1"]));
    let proxy = Relay::sharding(&shards, &["PING"]);
    let error = builder(&proxy.url()).detect_rollbacks(false).connect().await.unwrap_err();
    assert!(error.to_string().contains("shards"), "{error}");
}

#[tokio::test]
async fn a_mock_of_a_sharding_proxy_is_refused_once_its_shards_stop_failing() {
    let shards = [Redis::start(), Redis::start()];
    let proxy = Relay::sharding(&shards, &["PING"]);
    // Redis reports a command that is forbidden inside a script with a plain ERR.
    let set_rule =
        |rule| shards.iter().for_each(|it| _ = it.command(&["ACL", "SETUSER", "default", rule]));
    set_rule("-set");
    let store = builder(&proxy.url()).detect_rollbacks(false).connect_lazy().unwrap();
    store.read(&keys("", 1)).await.unwrap();
    set_rule("+set");
    eventually("the proxy is refused", async || {
        store.read(&keys("", 1)).await.is_err_and(|error| error.to_string().contains("shards"))
    })
    .await;
}

#[tokio::test]
async fn a_mock_of_a_proxy_with_one_server_works() {
    let shards = [Redis::start()];
    let proxy = Relay::sharding(&shards, &["PING"]);
    let users = cache(builder(&proxy.url()).detect_rollbacks(false).connect().await.unwrap());
    fill(&users, "42", "old").await;
    users.invalidate("42").await.unwrap();
    fill(&users, "42", "new").await;
}

#[tokio::test]
async fn a_replication_id_of_zeros_counts_as_none() {
    let redis = Redis::start();
    let id = redis.info("master_replid").unwrap();
    let relay = Relay::editing(&redis, move |command, reply| match command {
        "INFO" => Reply::Bytes(reply.text().replace(&id, &"0".repeat(40)).into()),
        _ => reply,
    });
    let error = builder(&relay.url()).connect().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config);
    assert!(error.to_string().contains("detect_rollbacks(false)"), "{error}");
    let store = builder(&relay.url()).detect_rollbacks(false).connect().await.unwrap();
    reserve(&store, &key("42")).await;
}

#[tokio::test]
async fn a_node_that_announces_no_endpoint_is_named_as_the_cause() {
    let cluster = RedisCluster::start_one_shard();
    let node = &cluster.nodes[0];
    node.command(&["CONFIG", "SET", "cluster-preferred-endpoint-type", "hostname"]);
    assert!(node.command(&["CLUSTER", "SLOTS"]).text().contains('?'));

    let url = node.url().replace("redis:", "redis-cluster:");
    let error = builder(&url).connect().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config, "{error}");
    assert!(error.to_string().contains("cluster-announce-hostname"), "{error}");
}

#[tokio::test]
async fn a_slot_that_is_not_served_fails_alone() {
    let cluster = RedisCluster::start();
    let (lost, slot) = (key("{lost}"), cluster.slot("lost"));
    let owner = RedisCluster::first_owner(slot);
    let mut others = keys("", 60);
    others.retain(|key| RedisCluster::first_owner(cluster.slot(key.as_str())) == owner);
    let store = connect(&cluster.url()).await;
    store.reserve(&others, HOUR).await.unwrap();
    // The other nodes go on naming this one as the slot's owner.
    let node = &cluster.nodes[owner];
    node.command(&["CLUSTER", "DELSLOTS", &slot.to_string()]);

    let read = async |store: &RedisStore, key| store.read(slice::from_ref(key)).await;
    let connections = || node.info("total_connections_received").unwrap().parse::<u32>().unwrap();
    let before = connections();
    for _ in 0..20 {
        let (bad, good) =
            tokio::join!(read(&store, &lost), join_all(others.iter().map(|key| read(&store, key))));
        assert!(bad.is_err());
        for slots in good {
            assert!(slots.unwrap()[0].live_fence().is_some());
        }
    }
    assert!(connections() - before < 10, "each refusal cost the connection");
    let error = read(&store, &lost).await.unwrap_err();
    assert!(error.to_string().contains(&format!("slot {slot}")), "{error}");

    node.command(&["CLUSTER", "ADDSLOTS", &slot.to_string()]);
    eventually("the slot is used again", async || read(&store, &lost).await.is_ok()).await;
    assert_eq!(fence(&store, &lost).await, None);
}
