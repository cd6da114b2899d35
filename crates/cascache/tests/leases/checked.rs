//! Without leases, each near hit checks its fences in the store.

use cascache_testkit::{Op, When};

use crate::fleet::Fleet;

#[tokio::test(start_paused = true)]
async fn a_hit_asks_the_store_for_the_fence_alone() {
    let near = Fleet::new().unleased();
    near.load("42", "ada").await;

    let calls = near.calls_of(async { assert_eq!(near.load("42", "other").await, "ada") }).await;
    assert_eq!((calls, near.faults.calls(Op::Fences)), (1, 1));
    assert_eq!(near.stats().near_hits, 1);
}

#[tokio::test(start_paused = true)]
async fn another_replicas_invalidations_end_the_copies() {
    let fleet = Fleet::new();
    let (near, other) = (fleet.unleased(), fleet.unleased());
    near.load("key", "old").await;
    near.load_tagged("tagged", "org", "old").await;
    near.load("rest", "old").await;

    other.invalidate("key").await.unwrap();
    assert_eq!(near.cached("key").await, None);
    assert!(near.cached("tagged").await.is_some());
    other.invalidate_tag("org").await.unwrap();
    assert_eq!(near.cached("tagged").await, None);
    assert!(near.cached("rest").await.is_some());
    other.clear().await.unwrap();
    assert_eq!(near.cached("rest").await, None);
}

#[tokio::test(start_paused = true)]
async fn a_copy_gives_way_to_the_entry_that_replaced_it() {
    let fleet = Fleet::new();
    let (near, other) = (fleet.unleased(), fleet.unleased());
    near.load("42", "old").await;
    other.put("42", "new".into()).await.unwrap();

    assert_eq!(near.cached("42").await.unwrap(), "new");
    assert_eq!(near.cached("42").await.unwrap(), "new");
    assert_eq!(near.stats().near_hits, 1);
}

#[tokio::test(start_paused = true)]
async fn a_copy_whose_fence_cannot_be_checked_is_a_miss_and_is_kept() {
    let near = Fleet::new().unleased();
    near.load("42", "ada").await;

    near.faults.fail_next(Op::Fences, When::Before);
    assert_eq!(near.cached("42").await, None);
    assert_eq!(near.cached("42").await.unwrap(), "ada");
    assert_eq!((near.stats().store_errors, near.stats().near_hits), (1, 1));
}

#[tokio::test(start_paused = true)]
async fn a_copy_whose_tag_cannot_be_checked_is_a_miss() {
    let near = Fleet::new().unleased();
    near.load_tagged("42", "org", "ada").await;

    // The key's fence is asked for first. Holding it leaves the failure to the tag's.
    let mut key_check = near.faults.pause(Op::Fences, When::Before);
    near.faults.fail_next(Op::Fences, When::Before);
    let release = async {
        key_check.reached().await;
        key_check.release();
    };
    assert_eq!(tokio::join!(near.cached("42"), release).0, None);
    assert_eq!(near.cached("42").await.unwrap(), "ada");
}
