//! What an invalidation has ended leaves process memory without being asked for again.

use std::{convert::Infallible, future::ready, ops::Range, time::Duration};

use cascache::{Cache, CacheBuilder, LocalVersionStore, Split, codec::Utf8};
use cascache_testkit::{ManualClock, MemoryProvider};

#[derive(Clone, Copy, Debug)]
enum Place {
    Memory,
    Near,
    Store,
}

fn builder(name: &str, clock: &ManualClock) -> CacheBuilder<String> {
    Cache::builder(name).clock(clock.clone()).ttl(Duration::MAX)
}

fn build(builder: CacheBuilder<String>, place: Place) -> Cache<String> {
    let store = Split::new(MemoryProvider::new(), LocalVersionStore::default());
    match place {
        Place::Memory => builder.in_memory(100_000),
        Place::Near => builder.near_cache(100_000).build(store, Utf8),
        Place::Store => builder.build(store, Utf8),
    }
    .unwrap()
}

async fn fill(cache: &Cache<String>, keys: Range<u32>, tags: &[impl AsRef<str>]) {
    for key in keys.map(|key| key.to_string()) {
        let entry = cache.entry(&key).tags(tags.iter().map(AsRef::as_ref));
        entry.get_or_load(|| ready(Ok::<_, Infallible>(String::new()))).await.unwrap();
    }
}

const NO_TAGS: &[&str] = &[];

/// Builds each of `keys` from the entries `from` of `inputs`, which carry the tag `t`.
async fn derive(cache: &Cache<String>, keys: Range<u32>, inputs: &Cache<String>, from: Range<u32>) {
    for key in keys {
        let load = async || {
            fill(inputs, from.clone(), &["t"]).await;
            Ok::<_, Infallible>(String::new())
        };
        cache.get_or_load(&key.to_string(), load).await.unwrap();
    }
}

/// How many entries are held after 100 reads of a key that is not there.
async fn held_soon(cache: &Cache<String>) -> u64 {
    for _ in 0..100 {
        assert_eq!(cache.get("absent").await.unwrap(), None);
    }
    cache.stats().entries
}

#[tokio::test]
async fn values_under_an_invalidated_tag_are_freed_by_other_fills() {
    for place in [Place::Memory, Place::Near] {
        let cache = build(builder("user", &ManualClock::new()), place);
        fill(&cache, 0..1000, &["a", "b", "ended"]).await;
        fill(&cache, 1000..1100, &["a", "b", "c"]).await;
        cache.invalidate_tag("ended").await.unwrap();
        fill(&cache, 2000..2100, NO_TAGS).await;
        assert_eq!(cache.stats().entries, 200, "{place:?}");
        assert_eq!(cache.stats().evictions, 0);
    }
}

#[tokio::test]
async fn hits_free_them_a_few_at_a_time() {
    let cache = build(builder("user", &ManualClock::new()), Place::Memory);
    fill(&cache, 0..1, NO_TAGS).await;
    fill(&cache, 1..321, &["ended"]).await;
    cache.invalidate_tag("ended").await.unwrap();
    for hits in 1..=10 {
        assert!(cache.get_now("0").is_some());
        assert_eq!(cache.stats().entries, 321 - 32 * hits);
    }
}

#[tokio::test]
async fn values_whose_input_was_invalidated_are_freed() {
    use Place::*;
    for (place, inputs) in [(Memory, Memory), (Memory, Store), (Memory, Near), (Near, Near)] {
        for scope in ["key", "tag", "namespace"] {
            let clock = ManualClock::new();
            let [users, others] = ["user", "other"].map(|it| build(builder(it, &clock), inputs));
            let pages = builder("page", &clock).derives_from(&users).derives_from(&others);
            let pages = build(pages, place);
            derive(&pages, 0..100, &users, 0..3).await;
            derive(&pages, 100..110, &others, 0..3).await;
            match scope {
                "key" => users.invalidate("2").await.unwrap(),
                "tag" => users.invalidate_tag("t").await.unwrap(),
                _ => users.clear().await.unwrap(),
            }
            assert_eq!(held_soon(&pages).await, 10, "{place:?} from {inputs:?}, {scope}");
        }
    }
}

#[tokio::test]
async fn a_value_that_was_built_again_since_is_kept() {
    let clock = ManualClock::new();
    let cache = build(builder("user", &clock), Place::Memory);
    derive(&cache, 10..20, &cache, 0..2).await;
    derive(&cache, 20..30, &cache, 2..3).await;
    // The pass that this starts is followed by a rest, which the next one has to wait out.
    cache.invalidate("2").await.unwrap();
    assert_eq!(held_soon(&cache).await, 12);

    cache.invalidate("1").await.unwrap();
    derive(&cache, 10..15, &cache, 0..2).await;
    assert_eq!(held_soon(&cache).await, 12);
    clock.advance(Duration::from_millis(1));
    assert_eq!(held_soon(&cache).await, 7);
    assert!(cache.get_now("14").is_some());
}

#[tokio::test]
async fn a_value_with_many_inputs_is_checked_over_several_calls() {
    let clock = ManualClock::new();
    let users = build(builder("user", &clock), Place::Memory);
    let pages = build(builder("page", &clock).derives_from(&users), Place::Memory);
    derive(&pages, 0..3, &users, 0..1000).await;
    // Inputs are sorted as text, so this one is checked last.
    users.invalidate("999").await.unwrap();
    for held in [3, 2, 2, 1, 1, 0] {
        assert_eq!(pages.get_now("absent"), None);
        assert_eq!(pages.stats().entries, held);
    }
}

#[tokio::test]
async fn freeing_a_value_does_not_refuse_the_load_that_replaces_it() {
    let clock = ManualClock::new();
    let users = build(builder("user", &clock), Place::Memory);
    let pages = build(builder("page", &clock).derives_from(&users), Place::Memory);
    derive(&pages, 0..1, &users, 0..1).await;
    let version = pages.snapshot_version("0").await.unwrap();
    users.invalidate("0").await.unwrap();
    assert_eq!(held_soon(&pages).await, 0);
    let outcome = pages.set_if_version("0", String::new(), version).await.unwrap();
    assert_eq!(outcome, cascache::WriteOutcome::Stored);
}
