//! Slots move, and nodes fail.

use cascache_core::{FenceState, Store, WriteOutcome};
use cascache_servers::{RedisCluster, Reply};

use crate::{
    deployments::{connect, impatient},
    entries::{HOUR, fence, key, keys, reserve, write},
    replicas::{Traffic, cache, fill},
    waiting::eventually,
};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_checker_finds_nothing_while_slots_migrate() {
    let cluster = RedisCluster::start();
    let stores = [connect(&cluster.url()).await, connect(&cluster.url()).await];
    let traffic = Traffic::start(stores).await;
    let mut slots: Vec<_> = traffic.keys().iter().map(|key| cluster.slot(key)).collect();
    slots.sort_unstable();
    slots.dedup();

    // Each slot goes round the cluster and ends up where it began.
    for step in 0..3 {
        let each = |act: &dyn Fn(u16, usize, usize)| {
            for &slot in &slots {
                let from = (RedisCluster::first_owner(slot) + step) % 3;
                act(slot, from, (from + 1) % 3);
            }
        };
        each(&|slot, from, to| cluster.begin_migration(slot, from, to));
        traffic.flows().await;
        each(&|slot, from, to| cluster.finish_migration(slot, from, to));
        traffic.flows().await;
    }
    assert!(cluster.nodes.iter().any(|node| node.take_command_counts().contains_key("asking")));
    let report = traffic.finish().await;
    assert_eq!(report.write_errors, 0, "{report}");
}

#[tokio::test]
async fn every_call_works_on_a_slot_that_is_half_migrated() {
    let cluster = RedisCluster::start();
    let store = connect(&cluster.url()).await;
    let (keys, slot) = (keys("{half}", 20), cluster.slot("half"));
    let from = RedisCluster::first_owner(slot);
    let to = (from + 1) % 3;
    store.reserve(&keys[..16], HOUR).await.unwrap();
    cluster.begin_migration(slot, from, to);
    assert_eq!(cluster.migrate_keys(slot, from, to, 8), 8);

    let slots = store.reserve(&keys, HOUR).await.unwrap();
    let fences: Vec<_> = slots.iter().map(|slot| slot.live_fence()).collect();
    for (key, reserved) in keys.iter().zip(&fences) {
        assert_eq!(write(&store, key, reserved.unwrap()).await, WriteOutcome::Stored);
    }
    assert_eq!(store.fences(&keys).await.unwrap(), fences);
    assert!(store.read(&keys).await.unwrap().iter().map(|slot| slot.live_fence()).eq(fences));

    store.invalidate(&keys).await.unwrap();
    for node in [from, to] {
        assert_eq!(cluster.nodes[node].command(&["DBSIZE"]), Reply::Integer(0));
    }
}

#[tokio::test]
async fn an_entry_that_an_aborted_migration_brings_back_ends_with_clear() {
    let cluster = RedisCluster::start();
    let (users, slot) = (cache(connect(&cluster.url()).await), cluster.slot(key("42").as_str()));
    let from = RedisCluster::first_owner(slot);
    let to = (from + 1) % 3;
    let abort = || {
        for node in [from, to] {
            cluster.nodes[node].command(&["CLUSTER", "SETSLOT", &slot.to_string(), "STABLE"]);
        }
    };
    fill(&users, "42", "old").await;
    cluster.begin_migration(slot, from, to);
    assert_eq!(cluster.migrate_keys(slot, from, to, 1), 1);
    abort();
    users.invalidate("42").await.unwrap();

    // A repair sends the stranded key back to the slot's owner.
    let owner = cluster.nodes[from].command(&["CLUSTER", "MYID"]).text();
    cluster.nodes[to].command(&["CLUSTER", "SETSLOT", &slot.to_string(), "IMPORTING", &owner]);
    assert_eq!(cluster.migrate_keys(slot, to, from, 1), 1);
    abort();
    assert_eq!(users.get("42").await.unwrap().unwrap(), "old", "this is the documented gap");
    users.clear().await.unwrap();
    assert_eq!(users.get("42").await.unwrap(), None);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_takeover_by_a_replica_that_missed_a_del_revives_nothing() {
    let mut cluster = RedisCluster::start();
    let stored = key("42");
    let primary = RedisCluster::first_owner(cluster.slot(stored.as_str()));
    let replica = cluster.add_replica(primary);
    let store = impatient(&cluster.url());
    let users = cache(store.clone());
    let traffic = Traffic::start([store.clone(), impatient(&cluster.url())]).await;
    fill(&users, "42", "old").await;
    let offset = |node: usize| -> u64 {
        cluster.nodes[node].info("master_repl_offset").unwrap().parse().unwrap()
    };
    let written = offset(primary);
    eventually("the value is replicated", async || offset(replica) >= written).await;
    cluster.nodes[primary].command(&["ACL", "SETUSER", "default", "-psync", "-sync"]);
    cluster.nodes[primary].command(&["CLIENT", "KILL", "TYPE", "replica"]);
    users.invalidate("42").await.unwrap();

    cluster.nodes[primary].kill();
    cluster.take_over(replica);
    eventually("the old value is back in Redis", async || {
        cluster.nodes[replica]
            .try_command(&["GET", stored.as_str()])
            .unwrap()
            .text()
            .ends_with("old")
    })
    .await;
    fill(&users, "42", "new").await;
    traffic.finish().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_dead_node_costs_only_its_own_keys() {
    let mut cluster = RedisCluster::start();
    let (store, keys) = (connect(&cluster.url()).await, keys("", 30));
    let on_dead: Vec<_> =
        keys.iter().map(|key| RedisCluster::first_owner(cluster.slot(key.as_str())) == 0).collect();
    store.reserve(&keys, HOUR).await.unwrap();
    cluster.nodes[0].kill();

    let slots = store.read(&keys).await.unwrap();
    assert!(
        slots.iter().map(|slot| matches!(slot.fence, FenceState::Unknown(_))).eq(on_dead.clone())
    );
    assert!(store.invalidate(&keys).await.is_err());
    assert!(store.clear(&crate::entries::namespace()).await.is_err());

    let newcomer = connect(&cluster.url()).await;
    for (key, _) in keys.iter().zip(on_dead).filter(|(_, dead)| !dead) {
        assert_eq!(fence(&newcomer, key).await, None, "the living nodes were invalidated");
    }
    cluster.nodes[0].restart();
    eventually("the node is used again", async || store.invalidate(&keys).await.is_ok()).await;
    reserve(&store, &keys[0]).await;
}
