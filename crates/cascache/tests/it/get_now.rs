//! Hits for code that is not async.

use std::{
    future::{pending, ready},
    thread,
};

use cascache::{BoxError, Cache, CacheBuilder, Loader};
use cascache_testkit::{ManualClock, Op};
use futures_util::FutureExt;
use tokio::time::sleep;

use crate::{
    fixtures::{Db, Down, SECOND, fill, gives, settle},
    world::{Configure, LEASE, Topology, World, world},
};

/// The worlds that can answer at once, with `a` filled on the first replica.
async fn filled(configure: impl Configure) -> [World; 2] {
    let worlds = [Topology::InMemory, Topology::LeasedNear].map(|it| world(it, &configure));
    for world in &worlds {
        warm(&world.caches[0]).await;
    }
    worlds
}

/// Lets a near cache gain its lease, and leaves it a copy of `a`.
async fn warm(cache: &Cache<String>) {
    cache.get("a").await.unwrap();
    settle().await;
    fill(cache, "a", "v1").await;
    cache.get("a").await.unwrap();
}

fn from_a_plain_thread(cache: &Cache<String>) -> Option<String> {
    thread::scope(|scope| scope.spawn(|| cache.get_now("a")).join().unwrap())
}

#[tokio::test(start_paused = true)]
async fn a_thread_with_no_runtime_gets_a_hit_until_the_ttl_or_the_lease_ends() {
    for (topology, end) in [(Topology::InMemory, 60 * SECOND), (Topology::LeasedNear, LEASE)] {
        let clock = ManualClock::new();
        let world = World::new(topology, 0, clock.clone(), |it| it.ttl(60 * SECOND));
        let cache = &world.caches[0];
        assert_eq!(from_a_plain_thread(cache), None);
        warm(cache).await;
        assert_eq!(from_a_plain_thread(cache).unwrap(), "v1");
        clock.advance(end);
        assert_eq!(from_a_plain_thread(cache), None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_value_counts_as_a_hit_and_none_is_no_miss() {
    for world in filled(|it| it).await {
        let (cache, before) = (&world.caches[0], world.caches[0].stats());
        assert_eq!(cache.get_now("a").unwrap(), "v1");
        assert_eq!((cache.get_now("b"), cache.get_now("")), (None, None));
        assert_eq!((cache.stats().hits, cache.stats().misses), (before.hits + 1, before.misses));
    }
}

#[tokio::test(start_paused = true)]
async fn it_serves_nothing_that_was_invalidated() {
    for kind in ["key", "tag", "clear"] {
        for world in filled(|it| it).await {
            let (here, there) = world.pair();
            here.entry("b").tags(["t"]).get_or_load(gives("v1")).await.unwrap();
            here.get("b").await.unwrap();
            assert_eq!(here.get_now("b").unwrap(), "v1");
            match kind {
                "key" => there.invalidate("b").await.unwrap(),
                "tag" => there.invalidate_tag("t").await.unwrap(),
                _ => there.clear().await.unwrap(),
            }
            assert_eq!(here.get_now("b"), None, "{kind}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn it_serves_no_aged_value_and_no_absence() {
    for world in filled(|it| it.ttl(SECOND).serve_stale(60 * SECOND).negative_ttl(SECOND)).await {
        let cache = &world.caches[0];
        Db::default().read(cache, "b").await;
        assert_eq!(cache.get_now("b"), None);
        sleep(SECOND).await;
        assert_eq!(cache.get_now("a"), None);
    }
}

#[tokio::test(start_paused = true)]
async fn it_serves_nothing_past_a_guard_or_from_a_cache_that_is_off() {
    let options: [fn(CacheBuilder<String>) -> CacheBuilder<String>; 3] = [
        |it| it.read_guard(|_, _| ready(Ok::<_, Down>(true))),
        |it| it.batch_read_guard(|_| ready(Ok::<_, Down>(Vec::new()))),
        CacheBuilder::disabled,
    ];
    for configure in options {
        for world in filled(configure).await {
            assert_eq!(world.caches[0].get_now("a"), None);
        }
    }
    for world in filled(|it| it).await {
        world.caches[0].close().await.unwrap();
        assert_eq!(world.caches[0].get_now("a"), None);
    }
}

#[tokio::test(start_paused = true)]
async fn it_serves_no_key_whose_invalidation_is_owed() {
    let [_, world] = filled(|it| it).await;
    world.cut_off();
    assert_eq!(world.caches[0].get_now("a").unwrap(), "v1");
    world.caches[0].invalidate("a").await.unwrap_err();
    assert_eq!(world.caches[0].get_now("a"), None);
}

#[tokio::test(start_paused = true)]
async fn an_owed_invalidation_holds_back_only_the_entries_that_it_covers() {
    struct Refusing;
    impl Loader<String> for Refusing {
        async fn load(&self, _key: &str) -> Result<Option<String>, BoxError> {
            Ok(Some("v1".into()))
        }
        async fn on_invalidate(&self, _keys: &[String]) -> Result<(), BoxError> {
            pending().await
        }
        async fn on_clear(&self) -> Result<(), BoxError> {
            pending().await
        }
    }
    let cache = Cache::builder("user").in_memory(8).unwrap();
    let loading = cache.with_loader(Refusing);
    for key in ["owed", "tagged", "other"] {
        loading.entry(key).tags([key]).get().await.unwrap();
    }
    // Each is dropped while the loader is being told, so the cache still holds what it covers.
    assert!(cache.invalidate("owed").now_or_never().is_none());
    assert!(cache.invalidate_tag("tagged").now_or_never().is_none());

    assert_eq!((cache.stats().pending_invalidations, cache.stats().entries), (2, 3));
    let served = ["owed", "tagged", "other"].map(|key| cache.get_now(key).is_some());
    assert_eq!(served, [false, false, true]);
}

#[tokio::test(start_paused = true)]
async fn it_serves_no_copy_that_a_lease_does_not_cover() {
    let [_, cut_off] = filled(|it| it).await;
    cut_off.leases[0].cut_off(true);
    cut_off.caches[1].invalidate("a").await.unwrap();
    assert_eq!(cut_off.caches[0].get_now("a"), None);

    for topology in [Topology::CheckedNear, Topology::SharedStore, Topology::LocalSplit] {
        let world = world(topology, |it| it);
        warm(&world.caches[0]).await;
        world.faults[0].reset_calls();
        assert_eq!(world.caches[0].get_now("a"), None);
        assert_eq!(world.faults[0].calls(Op::Read), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_derived_value_is_served_only_while_its_inputs_are_known_to_live() {
    use Topology::*;
    for (topology, is_known) in [(InMemory, true), (LeasedNear, true), (CheckedNear, false)] {
        let world = world(topology, |it| it);
        let (users, elsewhere) = world.pair();
        warm(users).await;
        let pages = Cache::builder("page").derives_from(users).in_memory(8).unwrap();
        pages.get_or_load("home", || users.get_or_load("a", gives("v1"))).await.unwrap();
        assert_eq!(pages.get("home").await.unwrap().unwrap(), "v1");
        assert_eq!(pages.get_now("home").is_some(), is_known);
        elsewhere.invalidate("a").await.unwrap();
        assert_eq!(pages.get_now("home"), None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_loader_that_reads_with_it_ends_with_what_it_read() {
    for world in filled(|it| it).await {
        let (here, there) = world.pair();
        here.get_or_load("page", || ready(here.get_now("a").ok_or(Down))).await.unwrap();
        assert_eq!(here.get("page").await.unwrap().unwrap(), "v1");
        there.invalidate("a").await.unwrap();
        assert_eq!(here.get("page").await.unwrap(), None);
    }
}
