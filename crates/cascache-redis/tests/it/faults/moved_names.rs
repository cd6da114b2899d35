//! A host name moves to another server, and the old one goes on answering its open connections.

use std::thread;

use cascache::Cache;
use cascache_redis::RedisStoreBuilder;
use cascache_servers::{Proxy, Redis, Reply};
use tokio::runtime::Builder;

use crate::{
    deployments::{PATIENT, builder, client},
    replicas::{cache, fill, read},
};

/// Two primaries, and an address whose new connections go to the first.
fn name_and_servers() -> (Proxy, [Redis; 2]) {
    let servers = [Redis::start(), Redis::start()];
    (Proxy::start(servers[0].port()), servers)
}

async fn filled(store: RedisStoreBuilder) -> Cache<String> {
    let users = cache(store.timeout(PATIENT).connect_lazy().unwrap());
    fill(&users, "42", "old").await;
    users
}

#[tokio::test]
async fn reads_follow_the_first_invalidation_to_the_new_server() {
    for (detect, clears) in [(true, false), (true, true), (false, false)] {
        let (name, servers) = name_and_servers();
        let users = filled(builder(&name.url()).detect_rollbacks(detect)).await;
        name.point_at(servers[1].port());
        match clears {
            true => users.clear().await.unwrap(),
            false => users.invalidate("42").await.unwrap(),
        }
        assert_eq!(read(&users, "42", "new").await, "new", "{detect} {clears}");
    }
}

#[tokio::test]
async fn invalidations_follow_the_first_large_value_to_the_new_server() {
    let (name, servers) = name_and_servers();
    let users = filled(builder(&name.url())).await;
    users.invalidate("42").await.unwrap();
    name.point_at(servers[1].port());
    let large = "x".repeat(300_000);
    read(&users, "42", &large).await;
    read(&cache(builder(&name.url()).connect_lazy().unwrap()), "42", &large).await;
    users.invalidate("42").await.unwrap();
    assert_eq!(servers[1].command(&["EXISTS", "cas:4:user:42"]), Reply::Integer(0));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn reads_follow_an_invalidation_that_another_runtime_has_made() {
    let (name, servers) = name_and_servers();
    let users = filled(builder(&name.url())).await;
    name.point_at(servers[1].port());
    let other = users.clone();
    let invalidate = move || {
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        runtime.block_on(other.invalidate("42")).unwrap();
    };
    thread::spawn(invalidate).join().unwrap();
    assert_eq!(read(&users, "42", "new").await, "new");
}

#[tokio::test]
async fn the_users_client_is_left_behind_on_the_old_server() {
    let (name, servers) = name_and_servers();
    let users = filled(RedisStoreBuilder::from_client(client(&name.url(), None).await)).await;
    name.point_at(servers[1].port());
    servers[0].take_command_counts();
    for value in ["second", "third", "fourth"] {
        users.invalidate("42").await.unwrap();
        fill(&users, "42", value).await;
    }
    assert!(!servers[0].take_command_counts().contains_key("get"));
}
