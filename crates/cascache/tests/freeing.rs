//! What is dead is freed. It is a binary of its own, since it replaces the allocator.

use std::{convert::Infallible, future::ready, ops::Range, sync::Arc, time::Duration};

use allocation_counter::measure;
use cascache::{Cache, LocalVersionStore, Split, codec::Utf8, quickcache::QuickCacheProvider};
use cascache_testkit::{ManualClock, MemoryProvider};
use futures_util::FutureExt;

const MINUTE: Duration = Duration::from_secs(60);

/// No call here waits for anything.
fn run<T>(call: impl Future<Output = Result<T, cascache::Error>>) -> T {
    call.now_or_never().unwrap().unwrap()
}

fn fill(cache: &Cache<String>, keys: Range<u32>, bytes: usize) {
    for key in keys {
        run(cache.get_or_load(&key.to_string(), || ready(Ok::<_, Infallible>("x".repeat(bytes)))));
    }
}

#[test]
fn absences_count_towards_a_weighted_budget() {
    let builder = Cache::<String>::builder("user").cost(|_, value| value.len() as u64);
    let cache = builder.negative_ttl(MINUTE).in_memory_weighted(1 << 20).unwrap();
    let held = measure(|| {
        for key in 0..100_000 {
            run(cache.get_or_load_optional(&key.to_string(), || ready(Ok::<_, Infallible>(None))));
        }
    });
    assert!(held.bytes_current < 3 << 20, "{} bytes", held.bytes_current);
}

#[test]
fn expired_values_are_freed_by_hits_on_another_key() {
    let clock = ManualClock::new();
    let builder = || Cache::<String>::builder("user").clock(clock.clone()).ttl(MINUTE);
    let frames = QuickCacheProvider::new(10_000).with_clock(clock.clone());
    let far =
        Split::new(MemoryProvider::new().with_clock(clock.clone()), LocalVersionStore::default());
    let caches = [
        builder().in_memory(10_000),
        builder().build(Split::new(frames, LocalVersionStore::default()), Utf8),
        builder().near_cache(10_000).build(far, Utf8),
    ];
    for cache in caches.map(Result::unwrap) {
        let lasting = cache.entry("lasting").ttl(Duration::MAX);
        run(lasting.get_or_load(|| ready(Ok::<_, Infallible>(String::new()))));
        fill(&cache, 0..1000, 100_000);
        clock.advance(2 * MINUTE);
        let hit = || measure(|| _ = run(cache.get("lasting")).unwrap()).bytes_current;
        let freed: Vec<i64> = (0..100).map(|_| -hit()).collect();
        assert!(freed.iter().sum::<i64>() > 99_000_000, "bytes freed: {freed:?}");
        assert!(freed.iter().all(|&bytes| bytes < 5_000_000), "bytes freed: {freed:?}");
    }
}

#[test]
fn refilling_one_key_at_one_instant_leaves_nothing_behind() {
    let cache: Cache<Arc<str>> =
        Cache::builder("user").clock(ManualClock::new()).in_memory(8).unwrap();
    let refill = || {
        for _ in 0..5000 {
            run(cache.get_or_load("a", || ready(Ok::<_, Infallible>("v1".into()))));
            run(cache.invalidate("a"));
        }
    };
    refill();
    assert!(measure(refill).bytes_current < 1000);
}

#[test]
fn refilling_one_tagged_key_that_never_expires_leaves_nothing_behind() {
    let builder = Cache::<u32>::builder("user").clock(ManualClock::new()).ttl(Duration::MAX);
    let cache = builder.in_memory(8).unwrap();
    let refill = || {
        for _ in 0..5000 {
            run(cache.entry("a").tags(["t"]).get_or_load(|| ready(Ok::<_, Infallible>(1))));
            run(cache.invalidate("a"));
        }
    };
    refill();
    assert!(measure(refill).bytes_current < 1000);
}
