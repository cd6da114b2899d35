//! What a hit on a derived entry sends.

use cascache::codec::Utf8;
use cascache_servers::{Flow, Proxy, Redis, RedisCluster};
use cascache_testkit::{Faults, Op, When};

use super::{builder, page, pages_of};
use crate::{
    deployments::{self, connect},
    entries::HOUR,
    waiting::eventually,
};

/// How many of the caches' keys these commands name.
fn keys_in(requests: &[u8]) -> usize {
    requests.windows(8).filter(|bytes| bytes == b"\r\ncas:4:").count()
}

/// A hit asks for the entry, and then for all the rest with no further reply to go on.
async fn takes_two_round_trips(redis: &Redis, inputs: usize, across_caches: bool) {
    redis.command(&["FLUSHALL"]);
    let (proxy, faults) = (Proxy::start(redis.port()), Faults::new(1));
    let store = faults.wrap(connect(&proxy.url()).await);
    let users = builder("user").build(store.clone(), Utf8).unwrap();
    let pages = if across_caches { pages_of(&users, store) } else { users.clone() };
    page(&pages, &users, inputs, "ann").await;
    // This hit teaches the server the script.
    assert_eq!(page(&pages, &users, inputs, "unused").await, "ann");

    proxy.take_requests();
    assert_eq!(pages.get("page").await.unwrap().unwrap(), "ann");
    assert_eq!(keys_in(&proxy.take_requests()), inputs + 2, "the entry, its tag and its inputs");

    let mut first_reply = faults.pause(Op::Read, When::After);
    let the_rest_is_sent = async {
        first_reply.reached().await;
        assert_eq!(keys_in(&proxy.take_requests()), 1);
        proxy.set(Flow::DropReplies);
        first_reply.release();
        let mut requests = Vec::new();
        eventually("every fence has been asked for", async || {
            let more = proxy.take_requests();
            requests.extend(&more);
            !more.is_empty() && keys_in(&requests) == inputs + 1
        })
        .await;
    };
    tokio::select! {
        _ = pages.get("page") => panic!("the hit gave up on a third round trip"),
        () = the_rest_is_sent => {}
    }
}

#[tokio::test]
async fn a_hit_takes_two_round_trips_however_many_inputs_it_has() {
    let redis = Redis::start();
    for inputs in [1, 4096] {
        for across_caches in [false, true] {
            takes_two_round_trips(&redis, inputs, across_caches).await;
        }
    }
}

#[tokio::test]
async fn a_hit_takes_two_round_trips_when_each_slot_needs_a_command() {
    let cluster = RedisCluster::start_one_shard();
    takes_two_round_trips(&cluster.nodes[0], 4096, true).await;
}

#[tokio::test]
async fn a_hit_whose_inputs_are_all_leased_sends_nothing() {
    for (inputs, across_caches) in [(1, false), (1, true), (4096, false), (4096, true)] {
        let redis = Redis::start();
        let store = deployments::builder(&redis.url()).leases(HOUR).connect().await.unwrap();
        let users = builder("user").near_cache(10_000).build(store.clone(), Utf8).unwrap();
        let pages = match across_caches {
            true => builder("page").derives_from(&users).near_cache(10).build(store, Utf8).unwrap(),
            false => users.clone(),
        };
        page(&pages, &users, inputs, "ann").await;
        // The copies and the leases take a moment to arrive.
        eventually("a hit sends no command", async || {
            redis.take_command_counts();
            assert_eq!(pages.get("page").await.unwrap().unwrap(), "ann");
            redis.take_command_counts().is_empty()
        })
        .await;
    }
}
