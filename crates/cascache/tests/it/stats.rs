//! What is held, what was evicted, hits on absences, and callers per load.

use cascache::Cache;

use crate::{
    fixtures::{Caller, Db, SECOND, fill, gives},
    world::{CAPACITY, Topology, world, worlds},
};

fn held(cache: &Cache<String>) -> (u64, u64, u64) {
    let stats = cache.stats();
    (stats.entries, stats.weight, stats.evictions)
}

#[tokio::test(start_paused = true)]
async fn entries_and_weight_follow_what_is_held_and_an_invalidation_is_no_eviction() {
    let weighed = Cache::builder("user").cost(|_, value: &String| value.len() as u64);
    let cache = weighed.in_memory_weighted(10_000).unwrap();
    fill(&cache, "a", "one").await;
    fill(&cache, "b", "three").await;
    cache.snapshot_version("no value yet").await.unwrap();
    assert_eq!(held(&cache), (2, 8, 0));
    cache.put("a", "eleven".into()).await.unwrap();
    assert_eq!(held(&cache), (2, 11, 0));
    cache.invalidate("b").await.unwrap();
    assert_eq!(held(&cache), (1, 6, 0));
    cache.clear().await.unwrap();
    assert_eq!(held(&cache), (0, 0, 0));
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_is_overwritten_is_no_eviction() {
    let cache = Cache::builder("user").in_memory(10).unwrap();
    fill(&cache, "a", "v1").await;
    let version = cache.snapshot_version("a").await.unwrap();
    _ = cache.set_if_version("a", "v2".to_owned(), version).await.unwrap();
    assert_eq!(cache.get("a").await.unwrap().as_deref(), Some("v2"));
    assert_eq!(held(&cache), (1, 1, 0));
}

#[tokio::test(start_paused = true)]
async fn an_expired_entry_stops_counting_and_is_no_eviction() {
    let world = world(Topology::InMemory, |it| it.ttl(SECOND));
    let cache = &world.caches[0];
    fill(cache, "a", "v1").await;
    tokio::time::sleep(60 * SECOND).await;
    cache.get("b").await.unwrap();
    assert_eq!(held(cache), (0, 0, 0));
}

#[tokio::test(start_paused = true)]
async fn each_entry_that_was_kept_in_process_is_either_held_or_evicted() {
    use Topology::*;
    for (topology, kept) in [(InMemory, 200), (CheckedNear, 200), (SharedStore, 0)] {
        let world = world(topology, |it| it);
        let cache = &world.caches[0];
        for id in 0..200 {
            cache.keyed::<u8>().get_or_load(&id, gives("v1")).await.unwrap();
            cache.keyed::<u8>().get(&id).await.unwrap();
        }
        let (entries, weight, evictions) = held(cache);
        assert!(entries <= CAPACITY as u64, "{entries} entries");
        assert_eq!((entries + evictions, weight), (kept, entries));
    }
}

#[tokio::test(start_paused = true)]
async fn hits_on_an_absence_are_counted_among_the_hits() {
    for world in worlds(|it| it.negative_ttl(60 * SECOND)) {
        let (cache, db) = (&world.caches[0], Db::with(&["a"]));
        db.list(cache, &["a", "gone"]).await;
        assert_eq!(cache.stats().absence_hits, 0);
        db.list(cache, &["a", "gone"]).await;
        db.read(cache, "gone").await;
        cache.get("gone").await.unwrap();
        cache.get_many(&["a", "gone"]).await.unwrap();
        assert_eq!((cache.stats().hits, cache.stats().absence_hits), (6, 4));
    }
}

#[tokio::test(start_paused = true)]
async fn callers_per_load_counts_each_key_of_a_batch() {
    for world in worlds(|it| it) {
        let cache = &world.caches[0];
        assert_eq!(cache.stats().callers_per_load(), 0.0);
        let leader = Caller::start(cache, "a").await;
        let waiters = [Caller::start(cache, "a").await, Caller::start(cache, "a").await];
        leader.load("v1").await;
        for waiter in waiters {
            waiter.shared().await.unwrap();
        }
        assert_eq!(cache.stats().callers_per_load(), 3.0);

        Db::default().list(cache, &["b", "c", "d"]).await;
        let stats = cache.stats();
        assert_eq!((stats.loads, stats.loaded_keys, stats.callers_per_load()), (2, 4, 1.5));
    }
}
