//! Sentinel replaces the primary.

use cascache_servers::{Redis, RedisSentinel, Reply};

use crate::{
    deployments::{connect, impatient},
    replicas::{Traffic, cache, fill},
    waiting::eventually,
};

/// From now on the replica misses everything.
fn stop_replicating(primary: &Redis) {
    primary.command(&["ACL", "SETUSER", "default", "-psync", "-sync"]);
    primary.command(&["CLIENT", "KILL", "TYPE", "replica"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn failing_over_to_a_replica_that_missed_a_del_revives_nothing() {
    let mut group = RedisSentinel::start();
    let users = cache(connect(&group.url()).await);
    let names = ["for the old client", "for a new client"];
    let [first, last] = names.map(|name| users.storage_key(name).unwrap());
    for name in names {
        fill(&users, name, "old").await;
    }
    let [primary, replica] = &group.servers;
    let is_replicated = async || replica.command(&["GET", &last]).text().ends_with("old");
    eventually("the values are replicated", is_replicated).await;
    stop_replicating(primary);
    // Not through the store, which would repeat it after the failover.
    primary.command(&["DEL", &first, &last]);

    group.kill_primary();
    assert_eq!(group.servers[1].command(&["EXISTS", &first, &last]), Reply::Integer(2));
    fill(&users, names[0], "new").await;
    fill(&cache(connect(&group.url()).await), names[1], "new").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_checker_finds_nothing_across_a_failover_to_a_replica_that_lags() {
    let mut group = RedisSentinel::start();
    let traffic = Traffic::start([(); 2].map(|()| impatient(&group.url()))).await;
    stop_replicating(&group.servers[0]);
    traffic.invalidates().await;
    group.kill_primary();
    traffic.finish().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn dead_sentinels_stop_neither_running_clients_nor_new_ones() {
    let mut group = RedisSentinel::start_with_sentinels(3);
    let running = connect(&group.url()).await;
    group.sentinels[0].kill();
    group.sentinels[1].freeze();
    let new = connect(&group.url()).await;
    group.sentinels[2].kill();
    assert_eq!(Traffic::start([running, new]).await.finish().await.write_errors, 0);
}
