//! The contract of a [`VersionStore`].

#![allow(missing_docs, reason = "each case's name says what it checks")]

use std::{
    collections::HashSet,
    sync::Arc,
    time::{Duration, Instant},
};

use cascache_core::{Fence, Reserved, VersionStore};

use super::{
    inputs::{self, HOUR, LARGE_BATCH, LONG_TTLS, TINY_TTLS, borrowed, numbered, unique},
    timing::{self, CANCELLATIONS, SECOND},
};

/// Tests a [`VersionStore`](cascache_core::VersionStore) against its contract.
///
/// `version_store_suite!(expr)` makes the module `version_store_suite`, and
/// `version_store_suite!(name: expr)` the module `name`. See [the crate's docs](crate#suites) for
/// what `expr` may be.
#[macro_export]
macro_rules! version_store_suite {
    ($name:ident : $make:expr $(,)?) => {
        $crate::__suite!($name, version_store, VersionStoreFixture, $make, [
            only_reserve_creates_a_fence,
            a_live_fence_is_reserved_again,
            a_deleted_fence_never_comes_back,
            odd_keys_are_plain_text,
            long_keys_stay_apart,
            long_ttls_keep_the_fence,
            tiny_ttls_are_accepted_and_end,
            an_expired_fence_never_comes_back,
            extend_lengthens_and_never_shortens,
            empty_batches_do_nothing,
            large_batches_keep_their_order,
            concurrent_reservations_agree_on_one_fence,
            a_delete_is_seen_by_every_later_call,
            a_cancelled_call_never_answers_the_next,
        ]);
    };
    ($make:expr $(,)?) => {
        $crate::version_store_suite!(version_store_suite: $make);
    };
}

async fn read(store: &impl VersionStore, key: &str) -> Option<Fence> {
    let fences = store.read(&[key]).await.expect("read failed");
    assert_eq!(fences.len(), 1, "one key needs one result");
    fences[0]
}

async fn reserve(store: &impl VersionStore, key: &str, ttl: Duration) -> Reserved {
    let reserved = store.reserve(&[key], ttl).await.expect("reserve failed");
    assert_eq!(reserved.len(), 1, "one key needs one result");
    reserved[0]
}

async fn extend(store: &impl VersionStore, key: &str, ttl: Duration) {
    store.extend(&[key], ttl).await.expect("extend failed");
}

async fn delete(store: &impl VersionStore, key: &str) {
    store.delete(&[key]).await.expect("delete failed");
}

async fn assert_apart(store: &impl VersionStore, keys: &[String]) {
    let mut fences = Vec::new();
    for (number, key) in keys.iter().enumerate() {
        let reserved = reserve(store, key, HOUR).await;
        assert!(reserved.created, "key {number} met an earlier one");
        fences.push(Some(reserved.fence));
    }
    store.extend(&borrowed(keys), 2 * HOUR).await.expect("extend failed");
    assert_eq!(store.read(&borrowed(keys)).await.expect("read failed"), fences);
    for (number, key) in keys.iter().enumerate() {
        assert_eq!(read(store, key).await, fences[number], "key {number} went with another");
        delete(store, key).await;
        assert_eq!(read(store, key).await, None, "key {number} outlived its delete");
    }
}

pub async fn only_reserve_creates_a_fence(store: Arc<impl VersionStore>) {
    let key = unique();
    assert_eq!(read(&store, &key).await, None);
    extend(&store, &key, HOUR).await;
    assert_eq!(read(&store, &key).await, None, "extend created a fence");
    delete(&store, &key).await;
    let reserved = reserve(&store, &key, HOUR).await;
    assert!(reserved.created);
    assert_eq!(read(&store, &key).await, Some(reserved.fence));
}

pub async fn a_live_fence_is_reserved_again(store: Arc<impl VersionStore>) {
    let key = unique();
    let fence = reserve(&store, &key, HOUR).await.fence;
    assert_eq!(reserve(&store, &key, HOUR).await, Reserved::existing(fence));
}

pub async fn a_deleted_fence_never_comes_back(store: Arc<impl VersionStore>) {
    let (key, mut seen) = (unique(), HashSet::new());
    for _ in 0..20 {
        let reserved = reserve(&store, &key, HOUR).await;
        assert!(reserved.created && seen.insert(reserved.fence), "a deleted fence came back");
        delete(&store, &key).await;
        extend(&store, &key, HOUR).await;
        assert_eq!(read(&store, &key).await, None, "a fence outlived its delete");
    }
}

pub async fn odd_keys_are_plain_text(store: Arc<impl VersionStore>) {
    assert_apart(&store, &inputs::odd_keys()).await;
}

pub async fn long_keys_stay_apart(store: Arc<impl VersionStore>) {
    assert_apart(&store, &inputs::long_keys(34 * 1024)).await;
}

pub async fn long_ttls_keep_the_fence(store: Arc<impl VersionStore>) {
    for ttl in LONG_TTLS {
        for first in [ttl, HOUR] {
            let key = unique();
            let fence = reserve(&store, &key, first).await.fence;
            assert_eq!(read(&store, &key).await, Some(fence), "reserved for {first:?}");
            extend(&store, &key, ttl).await;
            assert_eq!(read(&store, &key).await, Some(fence), "extended to {ttl:?}");
        }
    }
}

pub async fn tiny_ttls_are_accepted_and_end(store: Arc<impl VersionStore>) {
    let keys = numbered(TINY_TTLS.len());
    for (key, ttl) in keys.iter().zip(TINY_TTLS) {
        assert!(reserve(&store, key, ttl).await.created);
    }
    for key in &keys {
        timing::until_not("a fence", async || read(&store, key).await.is_some()).await;
    }
}

pub async fn an_expired_fence_never_comes_back(store: Arc<impl VersionStore>) {
    let (key, start) = (unique(), Instant::now());
    let old = reserve(&store, &key, SECOND).await.fence;
    timing::lasts("a fence", start, SECOND, async || read(&store, &key).await.is_some()).await;

    extend(&store, &key, HOUR).await;
    assert_eq!(read(&store, &key).await, None, "extend revived an expired fence");
    let new = reserve(&store, &key, HOUR).await;
    assert!(new.created && new.fence != old, "reserve revived an expired fence");
    assert_eq!(read(&store, &key).await, Some(new.fence));
}

pub async fn extend_lengthens_and_never_shortens(store: Arc<impl VersionStore>) {
    let (kept, control) = timing::within_ttl(async |ttl| {
        let mut kept = Vec::new();
        for (first, then) in [(ttl, HOUR), (HOUR, ttl), (Duration::MAX, ttl), (ttl, Duration::MAX)]
        {
            let key = unique();
            let fence = reserve(&store, &key, first).await.fence;
            extend(&store, &key, then).await;
            kept.push((key, fence, first, then));
        }
        let control = unique();
        reserve(&store, &control, ttl).await;
        (kept, control)
    })
    .await;

    timing::until_not("a fence", async || read(&store, &control).await.is_some()).await;
    timing::next_tick().await;
    for (key, fence, first, then) in kept {
        let found = read(&store, &key).await;
        assert_eq!(found, Some(fence), "reserved for {first:?}, then extended to {then:?}");
    }
}

pub async fn empty_batches_do_nothing(store: Arc<impl VersionStore>) {
    assert!(store.read(&[]).await.expect("read failed").is_empty());
    assert!(store.reserve(&[], HOUR).await.expect("reserve failed").is_empty());
    store.extend(&[], HOUR).await.expect("extend failed");
    store.delete(&[]).await.expect("delete failed");
}

pub async fn large_batches_keep_their_order(store: Arc<impl VersionStore>) {
    let keys = numbered(LARGE_BATCH);
    let keys = borrowed(&keys);
    let every = |step| keys.iter().copied().step_by(step).collect::<Vec<_>>();
    let early = store.reserve(&every(3), HOUR).await.expect("reserve failed");
    let all = store.reserve(&keys, HOUR).await.expect("reserve failed");
    store.extend(&keys, 2 * HOUR).await.expect("extend failed");
    store.delete(&every(2)).await.expect("delete failed");
    let left = store.read(&keys).await.expect("read failed");

    assert_eq!((all.len(), left.len()), (keys.len(), keys.len()));
    for (number, reserved) in all.iter().enumerate() {
        assert_eq!(reserved.created, number % 3 != 0, "at position {number}");
        assert!(reserved.created || reserved.fence == early[number / 3].fence, "at {number}");
        assert_eq!(left[number], (number % 2 != 0).then_some(reserved.fence), "at {number}");
    }
    store.delete(&keys).await.expect("delete failed");
    assert!(store.read(&keys).await.expect("read failed").iter().all(Option::is_none));
}

pub async fn concurrent_reservations_agree_on_one_fence(store: Arc<impl VersionStore>) {
    for _ in 0..10 {
        let keys = numbered(4);
        // Half of the callers name the keys backwards, which deadlocks careless row locking.
        let answers = timing::race(8, |task| {
            let (store, mut keys) = (Arc::clone(&store), keys.clone());
            async move {
                if task % 2 == 1 {
                    keys.reverse();
                }
                let reserved = store.reserve(&borrowed(&keys), HOUR).await.expect("reserve failed");
                keys.into_iter().zip(reserved).collect::<Vec<_>>()
            }
        })
        .await;
        for key in &keys {
            let live = read(&store, key).await;
            let own = || answers.iter().flatten().filter(|(name, _)| name == key);
            assert!(own().all(|(_, got)| Some(got.fence) == live), "callers got different fences");
            assert_eq!(own().filter(|(_, got)| got.created).count(), 1, "one caller creates it");
        }
    }
}

pub async fn a_delete_is_seen_by_every_later_call(store: Arc<impl VersionStore>) {
    let key = unique();
    timing::race(4, |_| {
        let (store, key) = (Arc::clone(&store), key.clone());
        async move {
            let mut dead = HashSet::new();
            for _ in 0..40 {
                let fence = reserve(&store, &key, HOUR).await.fence;
                extend(&store, &key, 2 * HOUR).await;
                delete(&store, &key).await;
                assert!(dead.insert(fence), "reserve returned a deleted fence");
                let live = read(&store, &key).await;
                assert!(live.is_none_or(|live| !dead.contains(&live)), "a deleted fence came back");
            }
        }
    })
    .await;
}

pub async fn a_cancelled_call_never_answers_the_next(store: Arc<impl VersionStore>) {
    let (dropped, next, scratch) = (unique(), unique(), unique());
    reserve(&store, &dropped, HOUR).await;
    let fence = reserve(&store, &next, HOUR).await.fence;
    let check = async || assert_eq!(read(&store, &next).await, Some(fence));
    for round in 0..CANCELLATIONS {
        timing::cancel(round, store.read(&[&dropped])).await;
        check().await;
        timing::cancel(round, store.reserve(&[&dropped, &scratch], HOUR)).await;
        assert_eq!(reserve(&store, &next, HOUR).await, Reserved::existing(fence));
        timing::cancel(round, store.extend(&[&dropped], HOUR)).await;
        check().await;
        timing::cancel(round, store.delete(&[&scratch])).await;
        check().await;
    }
}
