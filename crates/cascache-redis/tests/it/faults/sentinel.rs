//! Sentinel replaces the primary.

use cascache_servers::{RedisSentinel, Reply};

use crate::{
    deployments::{connect, impatient},
    replicas::{Traffic, cache, fill},
    waiting::eventually,
};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn failing_over_to_a_replica_that_missed_a_del_revives_nothing() {
    let mut group = RedisSentinel::start();
    let store = impatient(&group.url());
    let users = cache(store.clone());
    let traffic = Traffic::start([store.clone(), impatient(&group.url())]).await;
    let names = ["for the old client", "for a new client"];
    let exists = ["EXISTS", "cas:4:user:for the old client", "cas:4:user:for a new client"];
    for name in names {
        fill(&users, name, "old").await;
    }
    let [primary, replica] = &group.servers;
    eventually("the values are replicated", async || {
        replica.command(&["GET", exists[2]]).text().ends_with("old")
    })
    .await;
    primary.command(&["ACL", "SETUSER", "default", "-psync", "-sync"]);
    primary.command(&["CLIENT", "KILL", "TYPE", "replica"]);
    users.invalidate_many(&names).await.unwrap();

    group.kill_primary();
    assert_eq!(group.servers[1].command(&exists), Reply::Integer(2));
    fill(&users, names[0], "new").await;
    fill(&cache(connect(&group.url()).await), names[1], "new").await;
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
