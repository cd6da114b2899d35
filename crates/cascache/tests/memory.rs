//! What the cache allocates. It is a binary of its own, since it replaces the allocator.

use std::{convert::Infallible, future::ready, ops::Range, sync::Arc, time::Duration};

use allocation_counter::measure;
use cascache::{Cache, Key, LoadingCache, ValueOrTicket};
use futures_util::FutureExt;
use tokio::runtime::{Builder, Runtime};

/// Allocations are counted per thread, so every task runs on this one.
fn runtime() -> Runtime {
    Builder::new_current_thread().enable_time().build().unwrap()
}

#[test]
fn a_hit_in_memory_allocates_nothing() {
    let cache: Cache<Arc<str>> = Cache::builder("user").in_memory(8).unwrap();
    let load = || ready(Ok::<_, Infallible>(Arc::from("v1")));
    runtime().block_on(async {
        cache.get_or_load("plain", load).await.unwrap();
        cache.entry("tagged").tags(["t"]).get_or_load(load).await.unwrap();
        let allocated = measure(|| {
            for key in ["plain", "tagged"] {
                cache.get(key).now_or_never().unwrap().unwrap().unwrap();
                cache.get_or_load(key, load).now_or_never().unwrap().unwrap();
            }
        });
        assert_eq!(allocated.count_total, 0);
    });
}

/// The allocations of one hit on `key` through each call that reads one key.
fn allocations_of_hits<K: Key + Clone>(key: K) -> u64 {
    let cache: Cache<u32, K> = Cache::builder("user").in_memory(8).unwrap().keyed();
    let (load, find) = (|| ready(Ok::<_, Infallible>(1)), || ready(Ok::<_, Infallible>(Some(1))));
    let loading = cache.with_loader(move |_: K| find());
    let hits = async {
        assert_eq!(cache.get_now(&key), Some(1));
        cache.get(&key).await?;
        cache.get_or_load(&key, load).await?;
        cache.get_or_load_optional(&key, find).await?;
        let Ok(_) = cache.try_get_or_load(&key, load).await?;
        let Ok(_) = cache.try_get_or_load_optional(&key, find).await?;
        assert!(matches!(cache.get_or_ticket(&key).await?, ValueOrTicket::Value(1)));
        loading.get(&key).await
    };
    runtime().block_on(cache.get_or_load(&key, load)).unwrap();
    let allocated = measure(|| assert_eq!(hits.now_or_never().unwrap().unwrap(), Some(1)));
    assert_eq!(cache.stats().hits, 8);
    allocated.count_total
}

#[test]
fn a_hit_on_a_typed_key_allocates_nothing() {
    assert_eq!(allocations_of_hits(42_u32), 0);
    assert_eq!(allocations_of_hits(i128::MIN), 0);
    assert_eq!(allocations_of_hits((u64::MAX, i64::MIN)), 0);
    assert_eq!(allocations_of_hits(()), 0);
    assert_eq!(allocations_of_hits([7_u8; 22]), 0);
    #[cfg(feature = "uuid")]
    assert_eq!(allocations_of_hits(uuid::Uuid::max()), 0);
}

/// Ends each key's story in one of the ways that could leave something behind.
async fn churn(loading: &LoadingCache<u32>, keys: Range<u32>) {
    let cache = loading.cache();
    for number in keys {
        let key = number.to_string();
        let stuck = || cache.get_or_load(&key, std::future::pending::<Result<u32, Infallible>>);
        match number % 8 {
            0 => _ = loading.get(&key).await.unwrap(),
            1 => _ = loading.entry(&key).tags([&key]).get().await.unwrap(),
            2 => _ = cache.get_or_load(&key, || ready(Err("down"))).await.unwrap_err(),
            // A leader and its waiter, both cancelled.
            3 => assert!(futures_util::future::join(stuck(), stuck()).now_or_never().is_none()),
            4 => _ = cache.snapshot_version(&key).await.unwrap(),
            5 => assert_eq!(cache.get(&key).await.unwrap(), None),
            6 => cache.invalidate(&key).await.unwrap(),
            _ => cache.invalidate_tag(&key).await.unwrap(),
        }
    }
}

#[test]
fn memory_is_flat_over_a_million_distinct_keys() {
    let (runtime, minute) = (runtime(), Duration::from_secs(60));
    let builder = Cache::builder("user").load_timeout(minute).hold_errors(minute, |_| true);
    let cache =
        builder.in_memory(1000).unwrap().with_loader(|_| ready(Ok::<_, Infallible>(Some(1))));
    let growth = |keys| measure(|| runtime.block_on(churn(&cache, keys))).bytes_current;

    // The bounded tables fill up first, and a full one may still grow once as it rehashes. A leak
    // would show in every late stretch, and in the total.
    let stretches: Vec<_> = (0..20).map(|at| growth(at * 50_000..(at + 1) * 50_000)).collect();
    assert!(stretches[14..].iter().any(|&bytes| bytes < 5_000), "bytes left: {stretches:?}");
    assert!(stretches.iter().sum::<i64>() < 16 << 20, "bytes left: {stretches:?}");
    println!("bytes left by each 50,000 keys: {stretches:?}");
    assert_eq!(cache.stats().loads_in_flight, 0);
}
