//! Failures are told, and doubt is a miss.

use std::{convert::Infallible, future::ready};

use cascache::{Cache, ErrorKind, LoadingCache, LocalVersionStore, Split, codec::Utf8};
use cascache_testkit::{Faults, MemoryProvider, Op, When};
use tokio::{
    sync::oneshot,
    time::{sleep, timeout},
};

use crate::{
    fixtures::{Db, Down, Events, SECOND, fails, fill, settle, unused},
    world::{Topology, stored_worlds, world},
};

#[tokio::test(start_paused = true)]
async fn a_panic_in_a_background_refresh_is_a_failed_load() {
    let events = Events::default();
    let world = world(Topology::InMemory, |it| {
        it.ttl(SECOND).serve_stale(60 * SECOND).hooks(events.clone())
    });
    let loading: LoadingCache<String> =
        world.caches[0].with_loader(async |_: String| -> Result<_, Down> {
            std::panic::resume_unwind(Box::new(()))
        });
    fill(loading.cache(), "a", "v1").await;
    sleep(2 * SECOND).await;
    assert_eq!(loading.get("a").await.unwrap().unwrap(), "v1");
    settle().await;
    events.saw("load(aged) a");
    assert_eq!(loading.stats().load_errors, 1);
}

#[tokio::test]
async fn a_value_that_outlives_its_fence_is_reported() {
    let (faults, events) = (Faults::new(0), Events::default());
    let provider = faults.wrap(MemoryProvider::new());
    let store = Split::new(provider, LocalVersionStore::default());
    let builder = Cache::builder("user").hooks(events.clone());
    let cache = builder.build(store, Utf8).unwrap();
    fill(&cache, "a", "v1").await;
    faults.fail_next(Op::Delete, When::Before);
    cache.invalidate("a").await.unwrap();
    events.saw("store_error(discard) a");
    assert_eq!(cache.stats().store_errors, 1);
    assert_eq!(cache.get("a").await.unwrap(), None);
}

#[tokio::test(start_paused = true)]
async fn a_batch_guard_that_names_a_key_it_was_not_given_rejects_the_batch() {
    let world = world(Topology::InMemory, |it| {
        it.batch_read_guard(|_| ready(Ok::<_, Infallible>(vec!["user:a".to_owned()])))
    });
    let cache = &world.caches[0];
    Db::with(&["a", "b"]).list(cache, &["a", "b"]).await;
    assert_eq!(cache.get_many(&["a", "b"]).await.unwrap().missing, ["a", "b"]);
}

#[tokio::test(start_paused = true)]
async fn a_write_and_an_invalidation_that_both_fail_are_both_told() {
    let world = world(Topology::SharedStore, |it| it);
    world.cut_off();
    let error = world.caches[0].invalidate_after(&["a"], fails()).await.unwrap_err();
    assert_eq!((error.kind(), error.downcast_ref()), (ErrorKind::Write, Some(&Down)));
    assert!(error.message().contains("so did the invalidation"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn every_close_waits_for_a_write_that_began_before_it() {
    let world = world(Topology::InMemory, |it| it);
    let cache = &world.caches[0];
    let write = async || {
        let (cache, (commit, committed)) = (cache.clone(), oneshot::channel::<()>());
        tokio::spawn(async move { cache.invalidate_after(&["a"], committed).await });
        settle().await;
        commit
    };
    let (early, mut first) = (write().await, Box::pin(cache.close()));
    timeout(SECOND, &mut first).await.expect_err("close has not waited");
    let late = write().await;
    drop(early);
    timeout(SECOND, first).await.expect("close waits for a later write").unwrap();

    timeout(SECOND, cache.close()).await.expect_err("the second close has not waited");
    drop(late);
    timeout(SECOND, cache.close()).await.unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn with_the_store_down_an_error_is_held_until_this_process_invalidates_the_key() {
    for world in stored_worlds(|it| it.hold_errors(60 * SECOND, |_| true)) {
        let cache = &world.caches[0];
        world.cut_off();
        for key in ["a", "b"] {
            cache.get_or_load(key, fails).await.unwrap_err();
            let held = cache.get_or_load(key, unused).await.unwrap_err();
            assert_eq!(held.downcast_ref(), Some(&Down));
        }
        cache.invalidate("a").await.unwrap_err();
        fill(cache, "a", "v1").await;
        cache.invalidate_tag("t").await.unwrap_err();
        fill(cache, "b", "v1").await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_that_committed_keeps_its_value_when_the_invalidation_fails() {
    let world = world(Topology::SharedStore, |it| it);
    world.cut_off();
    let after = world.caches[0].try_invalidate_after(&["a"], ready(Ok::<_, u16>(7))).await.unwrap();
    assert_eq!(after.written, Ok(7));
    assert_eq!(after.invalidated.unwrap_err().kind(), ErrorKind::Store);
}

#[tokio::test(start_paused = true)]
async fn an_aged_value_hides_only_the_errors_that_it_may() {
    let world = world(Topology::InMemory, |it| {
        let it = it.ttl(SECOND).stale_if_error(60 * SECOND);
        it.stale_if_error_when(|error| error.downcast_ref::<Down>().is_some())
    });
    let cache = &world.caches[0];
    fill(cache, "a", "v1").await;
    sleep(2 * SECOND).await;
    assert_eq!(cache.get_or_load("a", fails).await.unwrap(), "v1");
    let refused = cache.get_or_load("a", async || Err("forbidden")).await.unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::Load);
}
