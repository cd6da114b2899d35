//! One key and its fence: fills, invalidations, and the races between them.

use cascache::{Cache, Clock, WriteOutcome, core::Timestamp};
use cascache_testkit::{ManualClock, Op, When};

use crate::{
    fixtures::{Caller, Events, SECOND, fill, gives, unused},
    world::{Topology, World, stored_worlds, world, worlds},
};

#[tokio::test(start_paused = true)]
async fn a_value_is_loaded_once_and_served_until_it_is_invalidated() {
    for world in worlds(|it| it) {
        let (here, there) = world.pair();
        assert_eq!(here.get("a").await.unwrap(), None);
        fill(here, "a", "v1").await;
        assert_eq!(here.get_or_load("a", unused).await.unwrap(), "v1");

        there.invalidate("a").await.unwrap();
        assert_eq!(here.get("a").await.unwrap(), None);
        fill(here, "a", "v2").await;
        assert_eq!(here.get("a").await.unwrap().unwrap(), "v2");
    }
}

#[tokio::test(start_paused = true)]
async fn a_loader_may_borrow() {
    let cache: Cache<usize> = Cache::builder("length").in_memory(8).unwrap();
    let (text, mut calls) = (String::from("four"), 0);
    let load = async || {
        calls += 1;
        std::io::Result::Ok(text.len())
    };
    assert_eq!(cache.get_or_load("a", load).await.unwrap(), 4);
    assert_eq!(calls, 1);
}

#[tokio::test(start_paused = true)]
async fn a_fill_by_hand_that_lost_the_race_is_refused() {
    for world in worlds(|it| it) {
        let (here, there) = world.pair();
        let old = here.snapshot_version("a").await.unwrap();
        assert_eq!(there.snapshot_version("a").await.unwrap(), old);
        there.invalidate("a").await.unwrap();
        let new = here.snapshot_version("a").await.unwrap();
        assert_ne!(new, old);

        assert_eq!(here.set_if_version("a", "v2".into(), new).await.unwrap(), WriteOutcome::Stored);
        let late = here.set_if_version("a", "v1".into(), old).await.unwrap();
        assert_eq!(late, WriteOutcome::VersionMismatch);
        assert_eq!(here.get("a").await.unwrap().unwrap(), "v2");
    }
}

#[tokio::test(start_paused = true)]
async fn a_version_is_good_for_its_own_key_alone() {
    for world in worlds(|it| it) {
        let cache = &world.caches[0];
        let version = cache.snapshot_version("a").await.unwrap();
        cache.snapshot_version("b").await.unwrap();
        let outcome = cache.set_if_version("b", "v1".into(), version).await.unwrap();
        assert_eq!(outcome, WriteOutcome::VersionMismatch);
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_that_an_invalidate_overtook_is_neither_stored_nor_shared() {
    for world in worlds(|it| it) {
        let (here, there) = world.pair();
        let slow = Caller::start(here, "a").await;
        there.invalidate("a").await.unwrap();
        let later = Caller::start(here, "a").await;

        assert_eq!(slow.load("v1").await, "v1");
        assert_eq!(here.get("a").await.unwrap(), None);
        assert_eq!(later.load("v2").await, "v2");
        assert_eq!(here.get("a").await.unwrap().unwrap(), "v2");
        assert_eq!(here.stats().refused_writes, 1);
    }
}

#[tokio::test(start_paused = true)]
async fn a_frame_that_lands_after_the_invalidate_is_never_served() {
    for world in stored_worlds(|it| it) {
        let (here, there) = world.pair();
        let mut write = world.faults[0].pause(Op::Set, When::Before);
        let race = async {
            write.reached().await;
            there.invalidate("a").await.unwrap();
            write.release();
        };
        tokio::join!(fill(here, "a", "v1"), race);

        assert!(!world.providers[0].is_empty());
        assert_eq!(here.get("a").await.unwrap(), None);
    }
}

#[tokio::test(start_paused = true)]
async fn an_evicted_fence_revives_no_write() {
    for world in stored_worlds(|it| it) {
        let (here, there) = world.pair();
        let slow = Caller::start(here, "a").await;
        there.invalidate("a").await.unwrap();
        there.snapshot_version("a").await.unwrap();
        world.evict_fence("^a").await;

        slow.load("v1").await;
        assert_eq!(here.get("a").await.unwrap(), None);
    }
}

#[tokio::test(start_paused = true)]
async fn an_entry_without_its_fence_is_a_miss() {
    let world = world(Topology::SharedStore, |it| it);
    fill(&world.caches[0], "a", "v1").await;
    world.evict_fence("^a").await;
    assert_eq!(world.caches[0].get("a").await.unwrap(), None);
    assert!(world.providers[0].is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_fence_outlasts_its_value() {
    for world in stored_worlds(|it| it.ttl(20 * SECOND).reservation_ttl(SECOND)) {
        let cache = &world.caches[0];
        cache.entry("a").tags(["t"]).get_or_load(gives("v1")).await.unwrap();
        tokio::time::sleep(19 * SECOND).await;
        assert_eq!(cache.get("a").await.unwrap().unwrap(), "v1");
    }
}

#[tokio::test(start_paused = true)]
async fn invalidating_what_nobody_cached_stores_nothing() {
    let world = world(Topology::SharedStore, |it| it);
    world.caches[0].invalidate("a").await.unwrap();
    world.caches[0].invalidate_tag("t").await.unwrap();
    assert!(world.providers[0].is_empty() && world.fences.is_empty());
}

#[tokio::test]
async fn a_wall_clock_that_goes_back_hides_no_invalidation() {
    for topology in [Topology::InMemory, Topology::PrivateProviders, Topology::CheckedNear] {
        let clock = ManualClock::new();
        let world = World::new(topology, 0, clock.clone(), |it| it);
        let (here, there) = world.pair();
        let version = here.snapshot_version("a").await.unwrap();
        fill(here, "a", "v1").await;

        clock.set_wall(Timestamp::from_nanos(clock.now().wall().as_nanos() / 2));
        assert!(here.get("a").await.unwrap().is_some());
        there.invalidate("a").await.unwrap();
        here.set_if_version("a", "v1".into(), version).await.unwrap();
        assert_eq!(here.get("a").await.unwrap(), None);
    }
}

#[tokio::test(start_paused = true)]
async fn events_and_stats_tell_what_happened() {
    for topology in [Topology::InMemory, Topology::LocalSplit] {
        let events = Events::default();
        let world = world(topology, |it| it.hooks(events.clone()));
        let cache = &world.caches[0];
        fill(cache, "a", "v1").await;
        fill(cache, "a", "v1").await;
        let version = cache.snapshot_version("a").await.unwrap();
        cache.invalidate("a").await.unwrap();
        cache.set_if_version("a", "v1".into(), version).await.unwrap();

        let told = events.take().join(", ");
        assert_eq!(told, "miss a, load(miss) a, stored a, hit a, invalidated a, write_refused a");
        let stats = cache.stats();
        let counts = [stats.misses, stats.loads, stats.stored, stats.hits, stats.invalidations];
        assert_eq!((counts, stats.refused_writes, stats.hit_ratio()), ([1; 5], 1, 0.5));
    }
}
