//! TTLs, aged values and early refreshes. Age is forgiven, an invalidation never.

use std::time::Duration;

use cascache::{Cache, CacheBuilder, ErrorKind, Freshness, Origin, refresh_probability};
use cascache_testkit::ManualClock;
use tokio::time::sleep;

use crate::{
    fixtures::{Caller, Down, Events, SECOND, assert_from, fails, fill, gives, unused},
    world::worlds,
};

const TTL: Duration = Duration::from_secs(4);

/// An in-memory cache whose time and random draws the test controls.
fn on_manual_clock(builder: CacheBuilder<String>) -> (Cache<String>, ManualClock) {
    let clock = ManualClock::new();
    (builder.clock(clock.clone()).seed(7).in_memory(10_000).unwrap(), clock)
}

#[tokio::test(start_paused = true)]
async fn a_value_lives_for_the_ttl_of_its_call_its_value_or_its_cache() {
    let from_value = |value: &String| if value == "brief" { SECOND } else { TTL };
    for world in worlds(|it| it.ttl_from(from_value)) {
        let cache = &world.caches[0];
        fill(cache, "by value", "brief").await;
        cache.entry("by call").ttl(2 * SECOND).get_or_load(gives("brief")).await.unwrap();
        fill(cache, "usual", "v1").await;

        let keys = ["by value", "by call", "usual"];
        for gone in [0, 1, 2, 2, 3] {
            assert_eq!(cache.get_many(&keys).await.unwrap().missing, keys[..gone]);
            sleep(SECOND).await;
        }
    }
}

#[tokio::test]
async fn a_value_whose_own_ttl_is_zero_is_not_cached() {
    let (cache, _) = on_manual_clock(Cache::builder("user").ttl_from(|_| Duration::ZERO));
    fill(&cache, "a", "v1").await;
    fill(&cache, "a", "v2").await;
}

#[tokio::test]
async fn jitter_spreads_expiry_and_never_lengthens_a_ttl() {
    let (cache, clock) = on_manual_clock(Cache::builder("user").ttl(TTL).ttl_jitter(0.5));
    let keys: Vec<_> = (0..1000).map(|key| key.to_string()).collect();
    for key in &keys {
        fill(&cache, key, "v1").await;
    }
    clock.advance(TTL / 4);
    for expected in [1000..=1000, 450..=550, 0..=0] {
        clock.advance(TTL / 4);
        let left = cache.get_many(&keys).await.unwrap().found.len();
        assert!(expected.contains(&left), "{left} left, not {expected:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn one_caller_refreshes_an_aged_value_and_the_others_get_it_at_once() {
    for world in worlds(|it| it.ttl(TTL).serve_stale(TTL)) {
        let cache = &world.caches[0];
        fill(cache, "a", "v1").await;
        assert_from(cache.entry("a").fetch(unused).await, "v1", Origin::Fresh);
        sleep(TTL).await;
        assert_eq!(cache.get("a").await.unwrap(), None);

        let refresh = Caller::start(cache, "a").await;
        assert_from(cache.entry("a").fetch(unused).await, "v1", Origin::Aged);
        assert_eq!(refresh.load("v2").await, "v2");
        assert_from(cache.entry("a").fetch(unused).await, "v2", Origin::Fresh);
        assert_eq!(cache.stats().aged_hits, 1);
    }
}

#[tokio::test(start_paused = true)]
async fn past_the_grace_period_callers_wait_for_the_load() {
    for world in worlds(|it| it.ttl(TTL).serve_stale(SECOND).stale_if_error(TTL)) {
        let cache = &world.caches[0];
        fill(cache, "a", "v1").await;
        sleep(TTL + SECOND).await;
        let (leader, waiter) = (Caller::start(cache, "a").await, Caller::start(cache, "a").await);
        leader.load("v2").await;
        assert_eq!(waiter.shared().await.unwrap(), "v2");
    }
}

#[tokio::test(start_paused = true)]
async fn the_grace_period_never_serves_an_invalidated_value() {
    for world in worlds(|it| it.ttl(TTL).serve_stale(TTL).stale_if_error(TTL)) {
        let (here, there) = world.pair();
        fill(here, "a", "v1").await;
        sleep(TTL).await;
        let refresh = Caller::start(here, "a").await;
        there.invalidate("a").await.unwrap();

        assert_eq!(here.get_or_load("a", fails).await.unwrap_err().kind(), ErrorKind::Load);
        assert_eq!(refresh.end(Err(Down)).await.unwrap_err().kind(), ErrorKind::Load);
    }
}

#[tokio::test(start_paused = true)]
async fn an_aged_value_stands_in_for_a_load_that_fails_or_times_out() {
    let events = Events::default();
    let options = |it: CacheBuilder<_>| it.stale_if_error(TTL).load_timeout(SECOND);
    for world in worlds(|it| options(it).ttl(TTL).hooks(events.clone())) {
        let cache = &world.caches[0];
        fill(cache, "a", "v1").await;
        sleep(TTL).await;
        assert_from(cache.entry("a").fetch(fails).await, "v1", Origin::Aged);
        events.saw("served_on_error a");

        let (stuck, waiter) = (Caller::start(cache, "a").await, Caller::start(cache, "a").await);
        assert_eq!(waiter.shared().await.unwrap(), "v1");
        assert_eq!(stuck.task.await.unwrap().unwrap(), "v1");
        sleep(TTL).await;
        cache.get_or_load("a", fails).await.unwrap_err();
    }
}

#[tokio::test(start_paused = true)]
async fn a_freshness_function_replaces_the_fixed_ages() {
    let freshness = |value: &String, age: Duration| match age.as_secs() {
        _ if value == "final" => Freshness::Fresh,
        0 => Freshness::Fresh,
        1 => Freshness::Aged,
        _ => Freshness::Expired,
    };
    for world in worlds(|it| it.freshness(freshness)) {
        let cache = &world.caches[0];
        fill(cache, "a", "v1").await;
        fill(cache, "b", "final").await;
        sleep(SECOND).await;
        let refresh = Caller::start(cache, "a").await;
        assert_from(cache.entry("a").fetch(unused).await, "v1", Origin::Aged);

        sleep(SECOND).await;
        let waiter = Caller::start(cache, "a").await;
        refresh.load("v2").await;
        assert_eq!(waiter.shared().await.unwrap(), "v2");
        assert_from(cache.entry("b").fetch(unused).await, "final", Origin::Fresh);
    }
}

#[tokio::test]
async fn the_rate_of_early_refreshes_rises_along_the_curve() {
    const READS: u32 = 4000;
    let window = 10 * SECOND;
    let (cache, clock) =
        on_manual_clock(Cache::builder("user").ttl(2 * window).refresh_early(window));
    fill(&cache, "a", "v1").await;

    let mut remaining = 2 * window;
    for millis in [15_000, 10_000, 9_500, 9_000, 8_000, 5_000, 1] {
        let left = Duration::from_millis(millis);
        clock.advance(std::mem::replace(&mut remaining, left) - left);
        let before = cache.stats().loads;
        for _ in 0..READS {
            // A refresh that fails returns the value that is still good, and leaves it in place.
            assert_from(cache.entry("a").fetch(fails).await, "v1", Origin::Fresh);
        }
        let rate = (cache.stats().loads - before) as f64 / f64::from(READS);
        let into_window = window.saturating_sub(left).as_secs_f64();
        let expected = 1.0 - (-(1000f64.ln() / 10.0) * into_window).exp();
        assert!((refresh_probability(left, window) - expected).abs() < 1e-9);
        assert!((rate - expected).abs() < 0.025, "{left:?} left: {rate}, not {expected}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_early_refresh_keeps_nobody_else_waiting_and_obeys_the_fence() {
    let events = Events::default();
    for world in worlds(|it| it.ttl(TTL).refresh_early(TTL).hooks(events.clone())) {
        let (here, there) = world.pair();
        fill(here, "a", "v1").await;
        sleep(TTL * 9 / 10).await;
        assert_eq!(here.get("a").await.unwrap().unwrap(), "v1");
        let refresh = Caller::start(here, "a").await;
        assert_from(here.entry("a").fetch(unused).await, "v1", Origin::Fresh);

        there.invalidate("a").await.unwrap();
        refresh.load("v1 again").await;
        events.saw("load(early) a");
        assert_eq!(here.get("a").await.unwrap(), None);
    }
}
