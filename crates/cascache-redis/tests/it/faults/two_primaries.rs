//! After a manual Sentinel failover, the old primary goes on answering.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use cascache::{Cache, codec::Utf8};
use cascache_core::{Namespace, Store};
use cascache_redis::RedisStore;
use cascache_servers::{Flow, Proxy, RedisSentinel};
use futures_util::future::join_all;

use crate::{
    deployments::{builder, connect},
    entries::{key, reserve},
    replicas::{Traffic, cache, fill, read},
    waiting::eventually,
};

/// Servers whose first primary cannot be demoted, so that only its clients can end the overlap.
fn stubborn(sentinels: usize) -> RedisSentinel {
    let group = RedisSentinel::start_with_sentinels(sentinels);
    group.servers[0].command(&["ACL", "SETUSER", "default", "-slaveof", "-replicaof"]);
    group
}

fn asking_only(sentinel_port: u16) -> String {
    format!("redis-sentinel://127.0.0.1:{sentinel_port}?sentinelServiceName=main")
}

/// Prints the window in which clients are on different primaries. Run it with `--nocapture`.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn clients_leave_the_old_primary_while_it_still_answers() {
    let group = Arc::new(stubborn(3));
    let (all, bystander) = (group.url(), asking_only(group.sentinels[2].port()));
    let stores = join_all([&all, &all, &all, &bystander].map(|url| connect(url))).await;
    let (users, marker) = (cache(stores[0].clone()), [key("marker")]);
    fill(&users, "42", "old").await;
    reserve(&stores[0], &marker[0]).await;

    // The marker's fence is live only on the old primary.
    let watch = async |store: &RedisStore| {
        let has_moved = async || store.fences(&marker).await.is_ok_and(|found| found == [None]);
        eventually("the client has moved", has_moved).await;
        Instant::now()
    };
    let failing = Arc::clone(&group);
    let failover = tokio::task::spawn_blocking(move || failing.fail_over());
    let moved = join_all(stores.iter().map(watch)).await;
    failover.await.unwrap();
    assert_eq!(group.servers[0].info("role").unwrap(), "master");

    let first = *moved.iter().min().unwrap();
    let (all, one) = (*moved[..3].iter().max().unwrap() - first, moved[3] - first);
    println!("window: {all:?} naming every sentinel, {one:?} naming one that did not lead");
    fill(&users, "42", "new").await;
    Traffic::start(stores).await.finish().await;
}

/// One replica fills the new primary while another, which has not heard of the failover yet,
/// invalidates on the old one.
async fn a_late_client_leaves_nothing_stale(
    lease: Option<Duration>,
    invalidate: impl AsyncFn(&Cache<String>, &RedisStore),
) {
    let group = stubborn(1);
    let news = Proxy::start(group.sentinels[0].port());
    let open = async |url: &str| {
        lease.into_iter().fold(builder(url), |store, it| store.leases(it)).connect().await.unwrap()
    };
    let late_store = open(&asking_only(news.port())).await;
    let late = cache(late_store.clone());
    news.set(Flow::Closed);
    group.fail_over();
    let prompt = Cache::builder("user").near_cache(10).build(open(&group.url()).await, Utf8);
    let prompt = prompt.unwrap();
    eventually("the near cache has the value", async || {
        read(&prompt, "42", "old").await;
        group.servers[1].take_command_counts();
        read(&prompt, "42", "old").await;
        let counts = group.servers[1].take_command_counts();
        !counts.contains_key("get") && counts.contains_key("getrange") == lease.is_none()
    })
    .await;

    invalidate(&late, &late_store).await;
    assert_eq!(read(&prompt, "42", "new").await, "old", "this is the window");
    news.set(Flow::Open);
    eventually("the old value is gone", async || read(&prompt, "42", "new").await == "new").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_invalidate_on_the_old_primary_is_repeated_on_the_new_one() {
    a_late_client_leaves_nothing_stale(None, async |late, _| late.invalidate("42").await.unwrap())
        .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_repeated_invalidate_reaches_leased_copies() {
    let lease = Some(Duration::from_secs(2));
    a_late_client_leaves_nothing_stale(lease, async |late, _| late.invalidate("42").await.unwrap())
        .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_clear_on_the_old_primary_is_repeated_on_the_new_one() {
    a_late_client_leaves_nothing_stale(None, async |late, _| late.clear().await.unwrap()).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn more_invalidations_than_can_be_remembered_end_in_a_sweep() {
    let other = Namespace::new("other").unwrap();
    let flood = vec![other.entry(&"x".repeat(1000)).unwrap(); 4096];
    a_late_client_leaves_nothing_stale(None, async |late, store| {
        late.invalidate("42").await.unwrap();
        store.invalidate(&flood).await.unwrap();
    })
    .await;
}
