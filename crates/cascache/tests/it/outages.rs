//! Reads and loads while the store fails.

use cascache::ErrorKind;
use cascache_testkit::{Op, When};

use crate::{
    fixtures::{Caller, Events, fill, settle},
    world::{Topology, stored_worlds, world},
};

#[tokio::test(start_paused = true)]
async fn a_loading_call_succeeds_whichever_store_call_fails() {
    for op in [Op::Any, Op::Get, Op::Set, Op::Read, Op::Reserve, Op::Extend] {
        for when in [When::Before, When::After] {
            for world in stored_worlds(|it| it) {
                let cache = &world.caches[0];
                world.faults[0].fail(op, when, 1.0);
                fill(cache, "a", "v1").await;
                assert!(cache.stats().store_errors > 0, "{op:?} {when:?} went unreported");

                world.heal();
                fill(cache, "b", "v1").await;
                assert!(cache.get("b").await.unwrap().is_some());
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn get_fails_when_the_provider_does() {
    let world = world(Topology::SharedStore, |it| it);
    fill(&world.caches[0], "a", "v1").await;
    world.faults[0].fail_next(Op::Get, When::Before);
    assert_eq!(world.caches[0].get("a").await.unwrap_err().kind(), ErrorKind::Store);
}

#[tokio::test(start_paused = true)]
async fn an_entry_whose_fence_cannot_be_checked_is_a_miss_and_is_left_alone() {
    for topology in [Topology::SharedStore, Topology::CheckedNear] {
        let events = Events::default();
        let world = world(topology, |it| it.hooks(events.clone()));
        let cache = &world.caches[0];
        fill(cache, "a", "v1").await;
        world.faults[0].fail(Op::Read, When::Before, 1.0);
        assert_eq!(cache.get("a").await.unwrap(), None);
        events.saw("store_error(read) a");

        world.heal();
        assert_eq!(cache.get("a").await.unwrap().unwrap(), "v1");
    }
}

#[tokio::test(start_paused = true)]
async fn with_the_store_down_callers_share_only_a_load_that_starts_after_they_arrive() {
    for world in stored_worlds(|it| it) {
        let cache = &world.caches[0];
        world.cut_off();
        let early = Caller::start(cache, "a").await;
        let mut later = [Caller::start(cache, "a").await, Caller::start(cache, "a").await];
        assert!(!later.iter().any(Caller::is_loading));
        assert_eq!(early.load("v1").await, "v1");
        settle().await;

        later.sort_by_key(Caller::is_loading);
        let [waiter, leader] = later;
        leader.load("v2").await;
        assert_eq!(waiter.shared().await.unwrap(), "v2");
    }
}

#[tokio::test(start_paused = true)]
async fn calls_by_hand_report_a_store_that_is_down() {
    for world in stored_worlds(|it| it) {
        let cache = &world.caches[0];
        let version = cache.snapshot_version("a").await.unwrap();
        world.cut_off();
        assert_eq!(cache.snapshot_version("b").await.unwrap_err().kind(), ErrorKind::Store);
        let written = cache.set_if_version("a", "v1".into(), version).await;
        assert_eq!(written.unwrap_err().kind(), ErrorKind::Store);
    }
}
