//! Bytes in the store that this cache cannot use.

use cascache::{
    Cache, ErrorKind, LocalVersionStore, Split, WriteOutcome,
    codec::{Raw, Utf8},
    core::Bytes,
};
use cascache_testkit::MemoryProvider;

use crate::{
    fixtures::{Events, fill, gives},
    world::{Topology, stored_worlds, world, worlds},
};

#[tokio::test(start_paused = true)]
async fn damaged_and_foreign_frames_are_misses_that_heal() {
    let events = Events::default();
    let world = world(Topology::SharedStore, |it| it.hooks(events.clone()));
    let (cache, provider) = (&world.caches[0], &world.providers[0]);
    fill(cache, "a", "v1").await;
    fill(cache, "b", "v1").await;
    let frame = |key| provider.peek(&cache.storage_key(key).unwrap()).unwrap().to_vec();
    let (good, stored) = (frame("a"), cache.storage_key("a").unwrap());
    let changed = |at: usize, byte| [&good[..at], &[byte], &good[at + 1..]].concat();

    let mut cases = vec![
        (b"somebody else's data".to_vec(), "corrupt"),
        ([&good[..], b"!"].concat(), "corrupt"),
        (changed(4, 99), "corrupt"),
        (changed(good.len() - 1, 0xFF), "undecodable"),
        (frame("b"), "wrong_key"),
    ];
    cases.extend((0..good.len()).map(|len| (good[..len].to_vec(), "corrupt")));
    for (bytes, defect) in cases {
        provider.insert(&stored, bytes.clone());
        assert_eq!(cache.get("a").await.unwrap(), None);
        events.saw(&format!("healed({defect}) a"));
        assert_eq!(provider.peek(&stored), None);

        provider.insert(&stored, bytes);
        fill(cache, "a", "v2").await;
        assert_eq!(cache.get("a").await.unwrap().unwrap(), "v2");
    }
}

#[tokio::test]
async fn schemas_and_codecs_miss_each_other_and_invalidate_each_other() {
    let store = Split::new(MemoryProvider::new(), LocalVersionStore::default());
    let old: Cache<String> = Cache::builder("user").schema(1).build(store.clone(), Utf8).unwrap();
    let new: Cache<String> = Cache::builder("user").schema(2).build(store.clone(), Utf8).unwrap();
    let raw: Cache<Bytes> = Cache::builder("user").schema(1).build(store, Raw).unwrap();

    fill(&old, "a", "old").await;
    assert_eq!((new.get("a").await.unwrap(), raw.get("a").await.unwrap()), (None, None));
    assert_eq!(old.get("a").await.unwrap().unwrap(), "old");
    fill(&new, "a", "new").await;
    assert_eq!(old.get("a").await.unwrap(), None);
    old.invalidate("a").await.unwrap();
    assert_eq!(new.get("a").await.unwrap(), None);
}

#[tokio::test(start_paused = true)]
async fn a_value_too_large_to_cache_still_reaches_its_caller() {
    let events = Events::default();
    for world in stored_worlds(|it| it.max_value_size(100).hooks(events.clone())) {
        let cache = &world.caches[0];
        fill(cache, "fits", &"x".repeat(100)).await;
        fill(cache, "large", &"x".repeat(101)).await;
        events.saw("write_rejected large");
        assert_eq!(cache.get_many(&["fits", "large"]).await.unwrap().missing, ["large"]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_oversized_write_names_the_limit_and_leaves_no_old_value() {
    for world in stored_worlds(|it| it.max_value_size(100)) {
        let cache = &world.caches[0];
        fill(cache, "a", "v1").await;
        let version = cache.snapshot_version("a").await.unwrap();
        let error = cache.set_if_version("a", "x".repeat(101), version).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TooLarge);
        assert!(error.to_string().contains("100"), "{error}");
        assert_eq!(cache.get("a").await.unwrap(), None);
    }
}

#[tokio::test]
async fn a_write_that_the_storage_declines_leaves_no_old_value() {
    let builder = || Cache::<String>::builder("user").cost(|_, value| value.len() as u64);
    let provider = MemoryProvider::new().with_max_value_size(1000);
    let caches = [
        builder().build(Split::new(provider, LocalVersionStore::default()), Utf8),
        builder().in_memory_weighted(1000),
    ];
    for cache in caches.map(Result::unwrap) {
        fill(&cache, "a", "v1").await;
        let version = cache.snapshot_version("a").await.unwrap();
        let outcome = cache.set_if_version("a", "x".repeat(2000), version).await.unwrap();
        assert_eq!((outcome, cache.get("a").await.unwrap()), (WriteOutcome::Rejected, None));
    }
}

#[tokio::test(start_paused = true)]
async fn a_frame_under_an_old_tag_is_removed_when_it_is_met() {
    for world in worlds(|it| it) {
        let cache = &world.caches[0];
        cache.entry("a").tags(["t"]).get_or_load(gives("v1")).await.unwrap();
        cache.invalidate_tag("t").await.unwrap();
        assert_eq!(cache.get("a").await.unwrap(), None);
        assert!(cache.stats().healed == 1 && world.providers[0].is_empty());
    }
}
