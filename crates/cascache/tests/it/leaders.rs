//! A leader that is cancelled, panics, stalls or calls the cache strands nobody.

use std::time::Duration;

use cascache::{Cache, ErrorKind};
use tokio::time::{Instant, sleep, timeout};

use crate::{
    fixtures::{Caller, Down, SECOND, fill, gives, settle, unused},
    world::{Topology, world, worlds},
};

#[tokio::test(start_paused = true)]
async fn one_waiter_takes_over_from_a_cancelled_leader() {
    for world in worlds(|it| it) {
        let cache = &world.caches[0];
        let leader = Caller::start(cache, "a").await;
        let mut waiters = [Caller::start(cache, "a").await, Caller::start(cache, "a").await];
        leader.task.abort();
        settle().await;

        waiters.sort_by_key(Caller::is_loading);
        let [waiter, heir] = waiters;
        heir.load("v1").await;
        assert_eq!(waiter.shared().await.unwrap(), "v1");
        assert_eq!(cache.stats().loads_in_flight, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_panic_stays_with_the_leader_and_the_key_still_works() {
    for world in worlds(|it| it) {
        let cache = &world.caches[0];
        let (leader, waiter) = (Caller::start(cache, "a").await, Caller::start(cache, "a").await);
        leader.panic().await;
        settle().await;
        assert_eq!(waiter.load("v1").await, "v1");
        assert_eq!(cache.get("a").await.unwrap().unwrap(), "v1");
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiter_takes_over_at_once_if_the_leaders_value_cannot_be_cloned() {
    struct Brittle(bool);
    impl Clone for Brittle {
        fn clone(&self) -> Self {
            assert!(!self.0, "the value is brittle");
            Self(false)
        }
    }
    // Nothing is stored, so the copy for the waiter is the first.
    let cache = Cache::builder("user").ttl_from(|_: &Brittle| Duration::ZERO).in_memory(8).unwrap();
    let read = |is_brittle| {
        let cache = cache.clone();
        let load = async move || {
            sleep(SECOND).await;
            Ok::<_, Down>(Brittle(is_brittle))
        };
        tokio::spawn(async move { cache.get_or_load("a", load).await.map(|value| value.0) })
    };
    let (began, leader, waiter) = (Instant::now(), read(true), read(false));
    assert!(leader.await.unwrap_err().is_panic());
    assert!(!waiter.await.unwrap().unwrap());
    assert_eq!(began.elapsed(), 2 * SECOND);
}

#[tokio::test(start_paused = true)]
async fn a_waiter_takes_over_from_a_leader_that_is_no_longer_polled() {
    for world in worlds(|it| it.takeover_after(SECOND)) {
        let cache = &world.caches[0];
        let stall = std::future::pending::<Result<String, Down>>;
        let mut forgotten = Box::pin(cache.get_or_load("a", stall));
        timeout(Duration::from_millis(1), &mut forgotten).await.unwrap_err();

        let heir = timeout(5 * SECOND, cache.get_or_load("a", gives("v1"))).await;
        assert_eq!(heir.expect("the waiter hangs").unwrap(), "v1");
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_source_is_asked_less_and_less_often() {
    let world = world(Topology::InMemory, |it| it.takeover_after(SECOND));
    let mut callers = Vec::new();
    for _ in 0..10 {
        callers.push(Caller::start(&world.caches[0], "a").await);
    }
    // Takeovers come after 1, 3 and 7 seconds.
    sleep(10 * SECOND).await;
    let (mut leaders, waiters): (Vec<_>, Vec<_>) =
        callers.into_iter().partition(Caller::is_loading);
    assert_eq!(leaders.len(), 4);

    leaders.remove(0).load("first").await;
    for waiter in waiters {
        assert_eq!(waiter.shared().await.unwrap(), "first");
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_that_times_out_fails_its_waiters() {
    for world in worlds(|it| it.load_timeout(2 * SECOND)) {
        let (cache, began) = (&world.caches[0], Instant::now());
        let (leader, waiter) = (Caller::start(cache, "a").await, Caller::start(cache, "a").await);
        assert_eq!(waiter.shared().await.unwrap_err().kind(), ErrorKind::LoadTimeout);
        assert_eq!(began.elapsed(), 2 * SECOND);
        assert_eq!(leader.task.await.unwrap().unwrap_err().kind(), ErrorKind::LoadTimeout);
        fill(cache, "a", "v1").await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_loader_can_read_other_keys_and_its_own_key_in_another_cache() {
    for world in worlds(|it| it) {
        let cache = &world.caches[0];
        let other: Cache<String> = Cache::builder("other").in_memory(8).unwrap();
        let inner = || other.get_or_load("a", gives("v1"));
        let outer = cache.get_or_load("a", || cache.get_or_load("b", inner));
        assert_eq!(outer.await.unwrap(), "v1");
        assert_eq!(cache.get("b").await.unwrap().unwrap(), "v1");
    }
}

#[tokio::test(start_paused = true)]
async fn a_cycle_of_loaders_ends_in_an_error() {
    for world in worlds(|it| it) {
        let cache = &world.caches[0];
        let own = || cache.get_or_load("a", unused);
        assert_eq!(cache.get_or_load("a", own).await.unwrap_err().kind(), ErrorKind::Cycle);
        let by_way_of_b = cache.get_or_load("a", || cache.get_or_load("b", own));
        assert_eq!(by_way_of_b.await.unwrap_err().kind(), ErrorKind::Cycle);
        fill(cache, "a", "v1").await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_cycle_between_two_callers_ends_in_an_error() {
    for world in worlds(|it| it.takeover_after(SECOND)) {
        let cache = &world.caches[0];
        let chase = async |own: &'static str, other: &'static str| {
            let load = async || {
                settle().await;
                cache.get_or_load(other, || cache.get_or_load(own, unused)).await
            };
            cache.get_or_load(own, load).await.unwrap_err().kind()
        };
        assert_eq!(tokio::join!(chase("a", "b"), chase("b", "a")), [ErrorKind::Cycle; 2].into());
    }
}
