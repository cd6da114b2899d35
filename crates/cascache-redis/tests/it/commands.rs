//! What each call costs in commands.

use std::{collections::BTreeMap, convert::Infallible, pin::pin, slice};

use cascache::{Cache, codec::Utf8};
use cascache_core::{Store, WriteOutcome};
use cascache_servers::{Proxy, Redis};
use futures_util::{future::join_all, poll};

use crate::{
    deployments::{builder, connect, standalone},
    entries::{self, HOUR, key, keys, reserve},
    replicas::{cache, fill, read},
    waiting::eventually,
};

fn counts<const N: usize>(expected: [(&str, u64); N]) -> BTreeMap<String, u64> {
    expected.map(|(name, count)| (name.to_owned(), count)).into()
}

/// The names of the commands that were sent, heartbeats aside. Unlike the server's counts, these
/// leave out what scripts do.
fn sent(proxy: &Proxy) -> Vec<String> {
    let requests = proxy.take_requests();
    let requests = String::from_utf8_lossy(&requests);
    let lines: Vec<_> = requests.split("\r\n").collect();
    let starts_command =
        |line: &str| line.strip_prefix('*').is_some_and(|n| n.parse::<u32>().is_ok());
    let names = lines.windows(3).filter(|lines| starts_command(lines[0])).map(|lines| lines[2]);
    names.filter(|&name| name != "INFO").map(str::to_owned).collect()
}

#[tokio::test]
async fn a_hit_is_one_command_and_so_is_an_invalidate() {
    let (store, redis) = standalone().await;
    let users = cache(store);
    fill(&users, "42", "ann").await;
    redis.take_command_counts();

    assert_eq!(users.get("42").await.unwrap().unwrap(), "ann");
    assert_eq!(redis.take_command_counts(), counts([("get", 1)]));
    assert_eq!(read(&users, "42", "unused").await, "ann");
    assert_eq!(redis.take_command_counts().values().sum::<u64>(), 1);
    users.invalidate("42").await.unwrap();
    assert_eq!(redis.take_command_counts(), counts([("del", 1)]));
}

#[tokio::test]
async fn a_hit_whose_call_names_its_tags_is_one_command() {
    let (store, redis) = standalone().await;
    let users = cache(store);
    let read = async |tags: &[&str], fresh: &str| {
        let load = || async { Ok::<_, Infallible>(fresh.to_owned()) };
        users.entry("42").tags(tags).get_or_load(load).await.unwrap()
    };
    read(&["red", "blue"], "ann").await;
    redis.take_command_counts();

    assert_eq!(read(&["red", "blue"], "unused").await, "ann");
    assert_eq!(redis.take_command_counts(), counts([("mget", 1)]));
    assert_eq!(read(&["red"], "unused").await, "ann");
    assert!(redis.take_command_counts().contains_key("getrange"));
    users.invalidate_tag("blue").await.unwrap();
    assert_eq!(read(&["red", "blue"], "bob").await, "bob");
}

#[tokio::test]
async fn a_near_hit_checks_only_the_fence_and_a_leased_one_sends_nothing() {
    let (unleased, redis) = standalone().await;
    let leased = builder(&redis.url()).leases(HOUR).connect().await.unwrap();
    for (store, cost) in [(unleased, counts([("getrange", 1)])), (leased, counts([]))] {
        let users = Cache::builder("user").near_cache(10).build(store, Utf8).unwrap();
        fill(&users, "42", "ann").await;
        // The copy and the lease take a moment to arrive.
        eventually("a hit costs no more than that", async || {
            redis.take_command_counts();
            assert_eq!(read(&users, "42", "unused").await, "ann");
            redis.take_command_counts() == cost
        })
        .await;
    }
}

#[tokio::test]
async fn a_32_key_hit_is_one_command_and_a_fill_at_most_three() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let users = cache(connect(&proxy.url()).await);
    let load = async |prefix: &str| {
        let names: Vec<_> = (0..32).map(|index| format!("{prefix}{index}")).collect();
        let echo = |missing: Vec<String>| async {
            Ok::<_, Infallible>(missing.into_iter().map(|key| (key.clone(), key)))
        };
        assert_eq!(users.get_many_or_load(&names, echo).await.unwrap().len(), 32);
        sent(&proxy)
    };
    load("teaches the server the scripts").await;

    let fill = load("user").await;
    assert!((2..=3).contains(&fill.len()), "{fill:?}");
    assert_eq!(load("user").await, ["MGET"]);
}

#[tokio::test]
async fn calls_that_wait_together_share_a_command() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let store = connect(&proxy.url()).await;
    let keys = keys("", 64);
    let each = || keys.iter().map(slice::from_ref);
    // The first round teaches the server the scripts, and the store that calls come in bursts.
    for round in 0..2 {
        sent(&proxy);
        let reserved = join_all(each().map(|key| store.reserve(key, HOUR))).await;
        let fences: Vec<_> =
            reserved.into_iter().map(|slots| slots.unwrap()[0].live_fence()).collect();
        let writes = keys
            .iter()
            .zip(&fences)
            .map(|(key, fence)| entries::write(&store, key, fence.unwrap()));
        assert_eq!(join_all(writes).await, [WriteOutcome::Stored; 64]);
        let slots = join_all(each().map(|key| store.read(key))).await;
        assert!(slots.into_iter().map(|slots| slots.unwrap()[0].live_fence()).eq(fences));
        assert!(join_all(each().map(|key| store.invalidate(key))).await.iter().all(Result::is_ok));
        if round == 1 {
            assert_eq!(sent(&proxy), ["EVALSHA", "EVALSHA", "MGET", "DEL"]);
        }
    }
    for key in each().take(2) {
        store.read(key).await.unwrap();
    }
    assert_eq!(sent(&proxy), ["GET", "GET"]);
}

#[tokio::test]
async fn a_read_neither_joins_nor_waits_for_a_command_that_was_sent() {
    let (store, redis) = standalone().await;
    let key = [key("42")];
    let fence = reserve(&store, &key[0]).await;
    redis.take_command_counts();

    let mut abandoned = pin!(store.read(&key));
    assert!(poll!(&mut abandoned).is_pending());
    eventually("Redis has answered", async || redis.take_command_counts().contains_key("get"))
        .await;
    redis.command(&["DEL", key[0].as_str()]);

    assert_eq!(store.read(&key).await.unwrap()[0].live_fence(), None);
    assert_eq!(abandoned.await.unwrap()[0].live_fence(), Some(fence));
}

#[tokio::test]
async fn checking_a_fence_moves_no_payload() {
    let (store, redis) = standalone().await;
    let keys = keys("", 2);
    for key in &keys {
        let write = entries::sized_write(key, reserve(&store, key).await, 1_000_000);
        store.write(&[write]).await.unwrap();
    }
    redis.take_command_counts();

    for keys in [&keys[..1], &keys[..]] {
        assert!(store.fences(keys).await.unwrap().iter().all(Option::is_some));
    }
    assert!(redis.info("total_net_output_bytes").unwrap().parse::<u64>().unwrap() < 100_000);
}

#[tokio::test]
async fn a_large_call_goes_out_in_chunks() {
    let (store, redis) = standalone().await;
    redis.take_command_counts();
    assert_eq!(store.read(&keys("", 2560)).await.unwrap().len(), 2560);
    assert_eq!(redis.take_command_counts(), counts([("mget", 10)]));
}

#[tokio::test]
async fn a_plain_del_from_another_service_invalidates() {
    let (store, redis) = standalone().await;
    let users = cache(store);
    fill(&users, "42", "old").await;
    redis.command(&["DEL", "cas:4:user:42"]);
    assert_eq!(read(&users, "42", "new").await, "new");
}
