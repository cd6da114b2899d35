//! Odd input works, and unusable input gets an error that names its cause.

use std::{fmt::Debug, time::Duration};

use cascache::{Cache, CacheBuilder, Error, ErrorKind, LocalVersionStore, Split, codec::Utf8};
use cascache_testkit::MemoryProvider;

use crate::{
    fixtures::{SECOND, fill, gives, unused},
    world::{Topology, world, worlds},
};

const LONGEST_KEY: usize = 32 * 1024;

#[track_caller]
fn assert_refused<T: Debug>(result: Result<T, Error>, kind: ErrorKind, naming: &str) {
    let error = result.unwrap_err();
    assert!(error.kind() == kind && error.to_string().contains(naming), "{error:?}");
}

#[tokio::test(start_paused = true)]
async fn any_text_is_a_key_or_a_tag() {
    let longest = "k".repeat(LONGEST_KEY);
    let keys = ["a", "A", "a:b", "#a", "^a", "{a}", "*", "a\r\nb", "\0", " ", "ключ🔑", &longest];
    for world in worlds(|it| it) {
        let cache = &world.caches[0];
        for key in keys {
            cache.entry(key).tags([key]).get_or_load(gives(key)).await.unwrap();
        }
        for (at, key) in keys.into_iter().enumerate() {
            assert_eq!(cache.get(key).await.unwrap().unwrap(), key);
            match at % 2 {
                0 => cache.invalidate(key).await.unwrap(),
                _ => cache.invalidate_tag(key).await.unwrap(),
            }
            assert_eq!(cache.get_many(&keys).await.unwrap().missing, keys[..=at]);
        }
    }
}

#[tokio::test]
async fn namespaces_never_meet() {
    let store = Split::new(MemoryProvider::new(), LocalVersionStore::default());
    let cache = |name| Cache::<String>::builder(name).build(store.clone(), Utf8).unwrap();
    let (left, right) = (cache("a:b"), cache("a"));
    assert_eq!(left.storage_key("c").unwrap(), "cas:3:a:b:c");
    fill(&left, "c", "left").await;
    fill(&right, "b:c", "right").await;
    right.clear().await.unwrap();
    assert_eq!(left.get("c").await.unwrap().unwrap(), "left");
}

#[tokio::test(start_paused = true)]
async fn every_call_refuses_an_empty_or_oversized_key() {
    let oversized = "k".repeat(LONGEST_KEY + 1);
    for world in worlds(|it| it) {
        let cache = &world.caches[0];
        fill(cache, "good", "v1").await;
        let version = cache.snapshot_version("good").await.unwrap();
        for (key, naming) in [("", "empty"), (oversized.as_str(), "limit is 32768")] {
            let write = async { unused().await };
            let results = [
                cache.get(key).await.map(drop),
                cache.get_or_load(key, unused).await.map(drop),
                cache.snapshot_version(key).await.map(drop),
                cache.set_if_version(key, "v1".into(), version.clone()).await.map(drop),
                cache.put(key, "v1".into()).await.map(drop),
                cache.storage_key(key).map(drop),
                cache.get_many(&["good", key]).await.map(drop),
                cache.entry("good").tags([key]).get_or_load(unused).await.map(drop),
                cache.invalidate(key).await,
                cache.invalidate_tag(key).await,
                cache.invalidate_many(&["good", key]).await,
                cache.invalidate_after(&[key], write).await.map(drop),
            ];
            for result in results {
                assert_refused(result, ErrorKind::InvalidInput, naming);
            }
        }
        assert!(cache.get("good").await.unwrap().is_some());
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_past_a_limit_is_refused() {
    let world = world(Topology::InMemory, |it| it);
    let cache = &world.caches[0];
    let names = |count: usize| (0..count).map(|at| at.to_string()).collect::<Vec<_>>();
    let invalid = ErrorKind::InvalidInput;

    assert_refused(cache.get_many(&names(100_001)).await, invalid, "limit is 100000");
    assert_refused(cache.entry("a").tags(names(257)).get_or_load(unused).await, invalid, "256");
    assert_refused(cache.entry("a").ttl(Duration::ZERO).get_or_load(unused).await, invalid, "zero");
    cache.entry("a").tags(names(256)).get_or_load(gives("v1")).await.unwrap();
    assert!(cache.get("a").await.unwrap().is_some());

    // The source has changed all the same, so the old value must go.
    assert_refused(cache.entry("a").ttl(Duration::ZERO).put("v2".into()).await, invalid, "zero");
    assert_eq!(cache.get("a").await.unwrap(), None);
}

#[test]
fn building_names_the_option_at_fault() {
    let builder = || Cache::<String>::builder("user");
    let zero = Duration::ZERO;
    let cases: [(CacheBuilder<String>, &str); 16] = [
        (Cache::builder(""), "namespace"),
        (Cache::builder("n".repeat(1025)), "1024"),
        (builder().ttl(zero), "ttl is zero"),
        (builder().batch_ttl(zero), "batch_ttl"),
        (builder().negative_ttl(zero), "negative_ttl"),
        (builder().negative_serve_stale(SECOND), "set negative_ttl"),
        (builder().reservation_ttl(zero), "reservation_ttl"),
        (builder().load_timeout(zero), "load_timeout"),
        (builder().takeover_after(zero), "takeover_after"),
        (builder().share_across_replicas(zero), "share_across_replicas"),
        (builder().loads_per_key(0), "loads_per_key"),
        (builder().max_concurrent_loads(0), "max_concurrent_loads"),
        (builder().max_value_size(0), "max_value_size"),
        (builder().ttl_jitter(1.0), "ttl_jitter"),
        (builder().ttl_jitter(f64::NAN), "ttl_jitter"),
        (builder().near_cache(8), "near_cache"),
    ];
    for (builder, naming) in cases {
        assert_refused(builder.in_memory(8), ErrorKind::Config, naming);
    }
    assert_refused(builder().in_memory(0), ErrorKind::Config, "capacity");
    assert_refused(builder().in_memory_weighted(8), ErrorKind::Config, "call cost");
}

#[tokio::test(start_paused = true)]
async fn the_largest_amounts_work() {
    let max = Duration::MAX;
    let configure = |builder: CacheBuilder<String>| {
        let ages = builder.ttl(max).ttl_jitter(0.5).serve_stale(max).stale_if_error(max);
        let loads = ages.load_timeout(max).takeover_after(max).share_across_replicas(max);
        let loads = loads.max_concurrent_loads(usize::MAX).hold_errors(max, |_| true);
        loads.negative_ttl(max).batch_ttl(max).reservation_ttl(max).max_value_size(usize::MAX)
    };
    for world in worlds(configure) {
        fill(&world.caches[0], "a", "v1").await;
        assert!(world.caches[0].get("a").await.unwrap().is_some());
    }
    let weighted = Cache::builder("user").cost(|_, _| 0).in_memory_weighted(u64::MAX);
    for cache in [weighted, Cache::builder("user").in_memory(usize::MAX)].map(Result::unwrap) {
        fill(&cache, "a", "v1").await;
        assert!(cache.get("a").await.unwrap().is_some());
    }
}

#[tokio::test(start_paused = true)]
async fn the_shortest_ttl_works() {
    for world in worlds(|it| it.ttl(Duration::from_nanos(1))) {
        fill(&world.caches[0], "a", "v1").await;
        assert!(world.caches[0].get("a").await.unwrap().is_some());
        crate::fixtures::settle().await;
        assert_eq!(world.caches[0].get("a").await.unwrap(), None);
    }
}
