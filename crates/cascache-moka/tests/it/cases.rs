//! Stories that are told of both providers.

use std::{sync::LazyLock, time::Duration};

use cascache::{Cache, codec::Json};
use cascache_core::{LocalVersionStore, Provider, Split, Store};
use cascache_testkit::{Checker, ManualClock};

use crate::{HOUR, item};

const NANOSECOND: Duration = Duration::from_nanos(1);

async fn holds(provider: &impl Provider, key: &str) -> bool {
    provider.get(key).await.unwrap().is_some()
}

pub(crate) async fn exact_ttl(provider: impl Provider, clock: ManualClock) {
    provider.set(item("a", HOUR)).await.unwrap();
    clock.advance(HOUR - NANOSECOND);
    assert!(holds(&provider, "a").await);
    clock.advance(NANOSECOND);
    assert!(!holds(&provider, "a").await);
}

pub(crate) async fn longest_ttl(provider: impl Provider, clock: ManualClock) {
    provider.set(item("a", Duration::MAX)).await.unwrap();
    clock.advance(HOUR * 24 * 365 * 300);
    assert!(holds(&provider, "a").await);
}

pub(crate) async fn stopped_clock(provider: impl Provider) {
    provider.set(item("a", NANOSECOND)).await.unwrap();
    tokio::time::sleep(Duration::from_millis(300)).await;
    assert!(holds(&provider, "a").await);
}

/// How many of 10,000 entries are left. Both caches evict in batches, so a few hundred may be
/// over the bound.
pub(crate) async fn held_after_flood(provider: impl Provider, cost: u64) -> usize {
    let keys: Vec<_> = (0..10_000).map(|number| number.to_string()).collect();
    for key in &keys {
        assert!(provider.set(item(key, HOUR).with_cost(cost)).await.unwrap());
    }
    let keys: Vec<_> = keys.iter().map(String::as_str).collect();
    provider.get_many(&keys).await.unwrap().into_iter().flatten().count()
}

/// Two replicas with a provider each, under the same fences.
pub(crate) async fn never_stale<P: Provider>(provider: fn() -> P) {
    let fences = LocalVersionStore::default();
    let replicas = [(); 2].map(|()| {
        let store = Split::new(provider(), fences.clone());
        assert_eq!(store.warning(), None);
        Cache::builder("user").negative_ttl(HOUR).build(store, Json).unwrap()
    });
    Checker::new(1).run_caches(&replicas).await.assert_clean();
}

/// A test with a runtime of its own, as `#[tokio::test]` makes it, on a cache that outlives it.
#[tokio::main(flavor = "current_thread")]
pub(crate) async fn replace_on_a_new_runtime(
    users: &LazyLock<Cache<u32>>,
    old: Option<u32>,
    new: u32,
) {
    assert_eq!(users.get("42").await.unwrap(), old);
    users.invalidate("42").await.unwrap();
    assert_eq!(users.get("42").await.unwrap(), None);
    users.put("42", new).await.unwrap();
    assert_eq!(users.get("42").await.unwrap(), Some(new));
}
