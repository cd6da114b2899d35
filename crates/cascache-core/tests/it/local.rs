//! The local version store.

use std::time::Duration;

use cascache_core::{Fence, LocalVersionStore, Timestamp, VersionStore};
use cascache_testkit::ManualClock;

cascache_testkit::version_store_suite!(LocalVersionStore::default());

const HOUR: Duration = Duration::from_secs(3600);

async fn reserve(store: &LocalVersionStore, key: &str) -> Fence {
    store.reserve(&[key], HOUR).await.unwrap()[0].fence
}

#[tokio::test]
async fn it_never_holds_more_than_its_capacity() {
    for capacity in [0, 1, 100, 5_000] {
        let store = LocalVersionStore::new(capacity);
        for number in 0..capacity * 3 + 10 {
            reserve(&store, &number.to_string()).await;
        }
        assert!((capacity * 9 / 10..=capacity.max(1)).contains(&store.len()), "of {capacity}");
    }
}

#[tokio::test]
async fn a_huge_capacity_takes_no_memory_up_front() {
    let store = LocalVersionStore::new(usize::MAX);
    reserve(&store, "a").await;
    assert_eq!(store.len(), 1);
}

#[tokio::test]
async fn the_least_recently_used_fence_is_evicted_and_never_comes_back() {
    let store = LocalVersionStore::new(2);
    let (used, idle) = (reserve(&store, "used").await, reserve(&store, "idle").await);
    store.read(&["used"]).await.unwrap();
    reserve(&store, "new").await;
    assert_eq!(store.read(&["used", "idle"]).await.unwrap(), [Some(used), None]);
    assert_ne!(reserve(&store, "idle").await, idle);
}

#[tokio::test]
async fn keys_that_nobody_reserved_store_nothing() {
    let store = LocalVersionStore::default();
    store.delete(&["a"]).await.unwrap();
    store.extend(&["b"], HOUR).await.unwrap();
    store.read(&["c"]).await.unwrap();
    assert!(store.is_empty());
}

#[tokio::test]
async fn fences_expire_by_monotonic_time_alone() {
    let (clock, instant) = (ManualClock::new(), Duration::from_nanos(1));
    let store = LocalVersionStore::default().with_clock(clock.clone());
    let fence = reserve(&store, "a").await;
    clock.set_wall(Timestamp::MAX);
    clock.advance(HOUR - instant);
    assert_eq!(store.read(&["a"]).await.unwrap(), [Some(fence)]);
    clock.advance(instant);
    assert_eq!(store.read(&["a"]).await.unwrap(), [None]);
    assert!(store.is_empty());
}
