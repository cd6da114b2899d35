//! Who shares a load with whom.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use cascache::ErrorKind;
use cascache_testkit::{Op, When};
use tokio::{task::JoinSet, time::sleep};

use crate::{
    fixtures::{Caller, Db, Down, SECOND, fails, fill, gives, settle, unused},
    world::{Topology, world, worlds},
};

#[tokio::test(start_paused = true)]
async fn a_thousand_callers_of_one_cold_key_cause_one_load() {
    for world in worlds(|it| it) {
        let (db, mut callers) = (Db::with(&["a"]), JoinSet::new());
        db.hold(true);
        for _ in 0..1000 {
            let (db, cache) = (db.clone(), world.caches[0].clone());
            callers.spawn(async move { db.read(&cache, "a").await.unwrap() });
        }
        settle().await;
        assert_eq!(world.caches[0].stats().loads_in_flight, 1);
        db.hold(false);

        assert_eq!(callers.join_all().await, ["v1"; 1000]);
        assert_eq!(db.queries(), ["a"]);
        let stats = world.caches[0].stats();
        assert_eq!((stats.shared_loads, stats.loads_in_flight), (999, 0));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn callers_on_parallel_threads_load_each_key_once() {
    for topology in [Topology::InMemory, Topology::LocalSplit, Topology::CheckedNear] {
        // No takeover, however long the machine stalls.
        let world = world(topology, |it| it.takeover_after(3600 * SECOND));
        let loads = Arc::new(AtomicUsize::new(0));
        for round in 0..100 {
            let mut callers = JoinSet::new();
            for _ in 0..16 {
                let (cache, loads) = (world.caches[0].clone(), Arc::clone(&loads));
                let load = move || gives(&loads.fetch_add(1, SeqCst).to_string())();
                callers.spawn(async move { cache.get_or_load("a", load).await.unwrap() });
            }
            assert_eq!(callers.join_all().await, vec![round.to_string(); 16]);
            world.caches[0].invalidate("a").await.unwrap();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_just_missed_a_write_does_not_load_again() {
    let world = world(Topology::SharedStore, |it| it);
    let cache = &world.caches[0];
    let mut reply = world.faults[0].pause(Op::Reserve, When::After);
    let late = Caller::start(cache, "a").await;
    reply.reached().await;
    fill(cache, "a", "v1").await;
    reply.release();
    assert_eq!(late.shared().await.unwrap(), "v1");
}

#[tokio::test(start_paused = true)]
async fn an_error_reaches_the_waiters_and_is_not_cached() {
    for world in worlds(|it| it) {
        let cache = &world.caches[0];
        let (leader, waiter) = (Caller::start(cache, "a").await, Caller::start(cache, "a").await);
        for error in [leader.end(Err(Down)).await, waiter.shared().await] {
            let error = error.unwrap_err();
            assert_eq!((error.kind(), error.downcast_ref()), (ErrorKind::Load, Some(&Down)));
        }
        fill(cache, "a", "v1").await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_chosen_error_is_held_until_its_time_is_up_or_the_key_is_invalidated() {
    let chosen = |error: &cascache::Error| error.downcast_ref::<Down>().is_some();
    for world in worlds(|it| it.hold_errors(2 * SECOND, chosen)) {
        let (here, there) = world.pair();
        for key in ["timed", "invalidated"] {
            here.get_or_load(key, fails).await.unwrap_err();
            let held = here.get_or_load(key, unused).await.unwrap_err();
            assert_eq!(held.downcast_ref(), Some(&Down));
        }
        there.invalidate("invalidated").await.unwrap();
        fill(here, "invalidated", "v1").await;
        here.get_or_load("timed", unused).await.unwrap_err();
        sleep(2 * SECOND).await;
        fill(here, "timed", "v1").await;

        here.get_or_load("other", async || Err("not chosen")).await.unwrap_err();
        fill(here, "other", "v1").await;
    }
}

#[tokio::test(start_paused = true)]
async fn with_sharing_off_every_caller_loads() {
    for world in worlds(|it| it.share_loads(false)) {
        let cache = &world.caches[0];
        let (first, second) = (Caller::start(cache, "a").await, Caller::start(cache, "a").await);
        assert_eq!([first.load("one").await, second.load("two").await], ["one", "two"]);
    }
}

#[tokio::test(start_paused = true)]
async fn callers_past_loads_per_key_take_the_first_result() {
    for world in worlds(|it| it.loads_per_key(2)) {
        let cache = &world.caches[0];
        let (quick, slow) = (Caller::start(cache, "a").await, Caller::start(cache, "a").await);
        let waiter = Caller::start(cache, "a").await;
        quick.load("quick").await;
        assert_eq!(waiter.shared().await.unwrap(), "quick");
        assert_eq!(slow.load("slow").await, "slow");
    }
}

#[tokio::test(start_paused = true)]
async fn loads_past_the_cap_wait_their_turn() {
    for world in worlds(|it| it.max_concurrent_loads(2)) {
        let cache = &world.caches[0];
        let (a, b) = (Caller::start(cache, "a").await, Caller::start(cache, "b").await);
        let (c, d) = (Caller::start(cache, "c").await, Caller::start(cache, "d").await);
        assert_eq!([&a, &b, &c, &d].map(Caller::is_loading), [true, true, false, false]);
        a.load("v1").await;
        settle().await;
        assert_eq!([&c, &d].map(Caller::is_loading), [true, false]);
        b.task.abort();
        settle().await;
        assert_eq!([c.load("v1").await, d.load("v1").await], ["v1"; 2]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_inside_a_loader_waits_for_no_turn() {
    let world = world(Topology::InMemory, |it| it.max_concurrent_loads(1).load_timeout(SECOND));
    let cache = &world.caches[0];
    let nested = async || {
        // This caller's load cannot start before the outer one ends.
        let _queued = Caller::start(cache, "b").await;
        cache.get_or_load("b", gives("v1")).await
    };
    assert_eq!(cache.get_or_load("a", nested).await.unwrap(), "v1");
}

const SHARING_FRAMES: [Topology; 3] =
    [Topology::SharedStore, Topology::CheckedNear, Topology::LeasedNear];

#[tokio::test(start_paused = true)]
async fn other_replicas_wait_for_the_one_that_loads() {
    for topology in SHARING_FRAMES {
        let world = world(topology, |it| it.share_across_replicas(5 * SECOND));
        let (here, there) = world.pair();
        let (leader, waiter) = (Caller::start(here, "a").await, Caller::start(there, "a").await);
        sleep(4 * SECOND).await;
        leader.load("v1").await;
        assert_eq!(waiter.shared().await.unwrap(), "v1");
    }
}

#[tokio::test(start_paused = true)]
async fn a_dead_replica_costs_the_others_only_the_wait() {
    for topology in SHARING_FRAMES {
        let world = world(topology, |it| it.share_across_replicas(2 * SECOND));
        let (here, there) = world.pair();
        let dying = Caller::start(here, "a").await;
        world.cut_off();
        dying.task.abort();
        let waiter = Caller::start(there, "a").await;
        sleep(SECOND).await;
        assert!(!waiter.is_loading());
        sleep(SECOND * 11 / 10).await;
        assert_eq!(waiter.load("v1").await, "v1");
    }
}

#[tokio::test(start_paused = true)]
async fn no_replica_waits_for_a_load_that_failed_or_was_invalidated() {
    for topology in SHARING_FRAMES {
        let world = world(topology, |it| it.share_across_replicas(60 * SECOND));
        let (here, there) = world.pair();
        let (failing, next) = (Caller::start(here, "a").await, Caller::start(there, "a").await);
        failing.end(Err(Down)).await.unwrap_err();
        sleep(SECOND).await;
        assert!(next.is_loading());

        here.invalidate("a").await.unwrap();
        assert_eq!(Caller::start(here, "a").await.load("v2").await, "v2");
        next.load("v1").await;
        assert_eq!(there.get("a").await.unwrap().unwrap(), "v2");
    }
}
