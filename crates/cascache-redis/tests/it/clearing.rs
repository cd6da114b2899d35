//! Clearing a namespace.

use cascache_core::{Namespace, Store};
use cascache_servers::{RedisCluster, Reply};

use crate::{
    deployments::{connect, standalone},
    entries::{HOUR, fence, keys, namespace, reserve},
    waiting::eventually,
};

#[tokio::test]
async fn a_namespace_that_looks_like_a_glob_clears_only_itself() {
    let (store, _redis) = standalone().await;
    let names = ["abc", "a*c", "a?c", "***", "[a]", "a\\c", "ab\\", "a\nc", "{a}", "a:c", "é\0"];
    let namespaces = names.map(|name| Namespace::new(name).unwrap());
    let keys: Vec<_> = namespaces.iter().map(|namespace| namespace.entry("*").unwrap()).collect();
    for cleared in &namespaces {
        for key in &keys {
            reserve(&store, key).await;
        }
        store.clear(cleared).await.unwrap();
        for (namespace, key) in namespaces.iter().zip(&keys) {
            let survives = fence(&store, key).await.is_some();
            assert_eq!(survives, namespace != cleared, "{cleared:?} against {namespace:?}");
        }
    }
}

#[tokio::test]
async fn clear_scans_and_leaves_the_lease_state() {
    let (store, redis) = standalone().await;
    store.reserve(&keys("", 5000), HOUR).await.unwrap();
    redis.command(&["SET", "cas:4:user~", "lease state"]);
    redis.take_command_counts();

    store.clear(&namespace()).await.unwrap();
    let counts = redis.take_command_counts();
    assert!(counts.keys().eq(["scan", "unlink"]) && counts["scan"] > 1, "{counts:?}");
    assert_eq!(redis.command(&["KEYS", "*"]).text(), "cas:4:user~");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn clear_finds_keys_that_migrate_while_it_runs() {
    let mut cluster = RedisCluster::start();
    let store = connect(&cluster.url()).await;
    let keys = keys("{moving}", 20);
    let slot = cluster.slot("moving");
    // A new node owns no slot, so the slot map does not name it.
    let (from, to) = (RedisCluster::first_owner(slot), cluster.add_primary());
    store.reserve(&keys, HOUR).await.unwrap();
    cluster.begin_migration(slot, from, to);
    assert_eq!(cluster.migrate_keys(slot, from, to, 10), 10);

    // Hold the sweep up once the target has been scanned, and move the other keys behind it.
    cluster.nodes[from].command(&["CLIENT", "PAUSE", "60000", "WRITE"]);
    let clear = tokio::spawn(async move { store.clear(&namespace()).await });
    eventually("the target has been scanned", async || {
        cluster.nodes[to].take_command_counts().contains_key("scan")
    })
    .await;
    let late = crate::entries::key("{moving}late");
    migrate_in(&cluster, to, late.as_str());
    cluster.nodes[from].command(&["CLIENT", "UNPAUSE"]);

    clear.await.unwrap().unwrap();
    for node in &cluster.nodes {
        assert_eq!(node.command(&["DBSIZE"]), Reply::Integer(0));
    }
}

/// Does what `MIGRATE` does at its target. The paused source cannot send it.
fn migrate_in(cluster: &RedisCluster, to: usize, key: &str) {
    let scratch = cascache_servers::Redis::start();
    scratch.command(&["SET", key, "value"]);
    let Reply::Bytes(dump) = scratch.command(&["DUMP", key]) else { panic!("no dump") };
    let restore = [b"RESTORE-ASKING", key.as_bytes(), b"0", &dump];
    assert_eq!(cluster.nodes[to].try_command(&restore).unwrap().text(), "OK");
}
