//! Capacity, the `disabled` switch, and `close`.

use cascache::{Cache, ErrorKind, LocalVersionStore, Split, WriteOutcome, codec::Utf8};
use cascache_testkit::MemoryProvider;

use crate::{
    fixtures::{Db, fails, fill},
    world::{Topology, world, worlds},
};

fn numbers(count: usize) -> Vec<String> {
    (0..count).map(|number| number.to_string()).collect()
}

/// Fills 1,000 keys with `value`, and counts those that stay.
async fn kept(cache: &Cache<String>, value: &str) -> usize {
    for key in numbers(1000) {
        fill(cache, &key, value).await;
    }
    cache.get_many(&numbers(1000)).await.unwrap().found.len()
}

#[tokio::test]
async fn in_memory_keeps_to_its_capacity() {
    assert_eq!(kept(&Cache::builder("user").in_memory(1).unwrap(), "v1").await, 1);
    assert_eq!(kept(&Cache::builder("user").in_memory(2000).unwrap(), "v1").await, 1000);
    let some = kept(&Cache::builder("user").in_memory(100).unwrap(), "v1").await;
    assert!((90..=100).contains(&some), "{some}");

    let by_length = Cache::<String>::builder("user").cost(|_, value| value.len() as u64);
    assert_eq!(kept(&by_length.in_memory_weighted(500).unwrap(), "ten bytes!").await, 50);
}

#[tokio::test]
async fn reservations_do_not_crowd_out_values() {
    let cache = Cache::builder("user").in_memory(8).unwrap();
    fill(&cache, "a", "v1").await;
    for key in numbers(1000) {
        cache.get_or_load(&key, fails).await.unwrap_err();
    }
    assert!(cache.get("a").await.unwrap().is_some());
}

#[tokio::test(start_paused = true)]
async fn the_cost_reaches_the_provider() {
    let world =
        world(Topology::LocalSplit, |it| it.cost(|key, value| (key.len() + value.len()) as _));
    fill(&world.caches[0], "key", "value").await;
    assert_eq!(world.providers[0].cost("cas:4:user:key"), Some(8));
}

#[tokio::test]
async fn a_disabled_cache_stores_nothing_and_still_invalidates() {
    let store = Split::new(MemoryProvider::new(), LocalVersionStore::default());
    let on: Cache<String> = Cache::builder("user").build(store.clone(), Utf8).unwrap();
    let off: Cache<String> = Cache::builder("user").disabled().build(store, Utf8).unwrap();
    fill(&on, "a", "v1").await;

    assert!(off.is_disabled() && off.get("a").await.unwrap().is_none());
    fill(&off, "a", "v2").await;
    assert_eq!(Db::with(&["b"]).list(&off, &["a", "b"]).await, "b=v1");
    let version = off.snapshot_version("a").await.unwrap();
    assert_eq!(
        off.set_if_version("a", "v2".into(), version).await.unwrap(),
        WriteOutcome::Disabled
    );
    assert_eq!(on.get_many(&["a", "b"]).await.unwrap().missing, ["b"]);

    off.invalidate("a").await.unwrap();
    assert_eq!(on.get("a").await.unwrap(), None);
}

#[tokio::test(start_paused = true)]
async fn a_closed_cache_still_loads_and_invalidates() {
    for world in worlds(|it| it) {
        let (here, there) = world.pair();
        fill(there, "a", "v1").await;
        here.close().await.unwrap();
        here.close().await.unwrap();

        assert_eq!(here.get("a").await.unwrap_err().kind(), ErrorKind::Closed);
        assert_eq!(here.snapshot_version("a").await.unwrap_err().kind(), ErrorKind::Closed);
        fill(here, "a", "v2").await;
        here.invalidate("a").await.unwrap();
        fill(there, "a", "v3").await;
    }
}

#[test]
fn a_cache_can_be_built_outside_a_runtime_and_moved_between_runtimes() {
    let cache: Cache<String> = Cache::builder("user").in_memory(8).unwrap();
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime().block_on(fill(&cache, "a", "v1"));
    let read = move || runtime().block_on(cache.get("a")).unwrap();
    assert_eq!(std::thread::spawn(read).join().unwrap().unwrap(), "v1");
}
