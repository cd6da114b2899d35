//! Invalidations that fail or are dropped.

use cascache::{Cache, ErrorKind, PendingInvalidations, WriteOutcome};
use cascache_testkit::{Op, When};
use futures_util::FutureExt;
use tokio::{
    sync::oneshot,
    time::{sleep, timeout},
};

use crate::{
    fixtures::{Caller, Down, Events, SECOND, fill, gives, settle, unused},
    world::{Topology, World, stored_worlds, world, worlds},
};

fn refuse_deletes(world: &World) {
    world.faults[0].fail(Op::Delete, When::Before, 1.0);
}

async fn recover(world: &World) {
    world.heal();
    sleep(SECOND).await;
    assert_eq!(world.caches[0].stats().pending_invalidations, 0);
}

async fn is_cached(cache: &Cache<String>, key: &str) -> bool {
    cache.get(key).await.unwrap().is_some()
}

#[tokio::test(start_paused = true)]
async fn a_failed_invalidate_is_bypassed_here_and_retried_until_it_lands() {
    let events = Events::default();
    for world in stored_worlds(|it| it.hooks(events.clone())) {
        let (here, there) = world.pair();
        for (cache, key) in [(here, "a"), (there, "a"), (here, "b")] {
            fill(cache, key, "v1").await;
        }
        refuse_deletes(&world);
        assert_eq!(here.invalidate("a").await.unwrap_err().kind(), ErrorKind::Store);
        events.saw("invalidate_failed a");

        sleep(10 * SECOND).await;
        assert!(!is_cached(here, "a").await && is_cached(here, "b").await);
        fill(here, "a", "v2").await;
        assert_eq!(here.stats().pending_invalidations, 1);

        recover(&world).await;
        events.saw("backlog_settled");
        assert!(!is_cached(there, "a").await);
        fill(here, "a", "v3").await;
        assert!(is_cached(here, "a").await);
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_invalidate_still_fences_off_the_loads_in_flight_here() {
    for world in stored_worlds(|it| it) {
        let cache = &world.caches[0];
        let version = cache.snapshot_version("a").await.unwrap();
        let slow = Caller::start(cache, "a").await;
        refuse_deletes(&world);
        cache.invalidate("a").await.unwrap_err();

        assert_eq!(Caller::start(cache, "a").await.load("v2").await, "v2");
        slow.load("v1").await;
        let outcome = cache.set_if_version("a", "v1".into(), version).await.unwrap();
        assert_eq!((outcome, cache.stats().stored), (WriteOutcome::VersionMismatch, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_tag_invalidation_is_bypassed_here_and_retried() {
    for world in stored_worlds(|it| it) {
        let (here, there) = world.pair();
        for cache in [here, there] {
            cache.entry("a").tags(["t"]).get_or_load(gives("v1")).await.unwrap();
        }
        fill(here, "b", "v1").await;
        refuse_deletes(&world);
        here.invalidate_tag("t").await.unwrap_err();
        assert!(!is_cached(here, "a").await && is_cached(here, "b").await);

        recover(&world).await;
        assert!(!is_cached(there, "a").await);
    }
}

#[tokio::test(start_paused = true)]
async fn when_the_retry_queue_overflows_the_namespace_is_bypassed_and_then_cleared() {
    let events = Events::default();
    for world in stored_worlds(|it| it.max_pending_invalidations(2).hooks(events.clone())) {
        let (here, there) = world.pair();
        fill(here, "other", "v1").await;
        fill(there, "a", "v1").await;
        refuse_deletes(&world);
        here.invalidate_many(&["a", "b"]).await.unwrap_err();
        assert!(is_cached(here, "other").await);
        here.invalidate("c").await.unwrap_err();
        events.saw("backlog_overflowed");
        assert!(!is_cached(here, "other").await);

        recover(&world).await;
        assert!(!is_cached(there, "a").await && !is_cached(here, "other").await);
    }
}

#[tokio::test(start_paused = true)]
async fn a_retry_that_began_before_a_new_debt_does_not_settle_it() {
    let world = world(Topology::PrivateProviders, |it| it);
    let ((here, there), faults) = (world.pair(), &world.faults[0]);
    faults.fail_next(Op::Delete, When::Before);
    here.invalidate("a").await.unwrap_err();
    let mut retry = faults.pause(Op::Delete, When::After);
    retry.reached().await;

    fill(there, "a", "v2").await;
    faults.fail_next(Op::Delete, When::Before);
    here.invalidate("a").await.unwrap_err();
    retry.release();
    recover(&world).await;
    assert!(!is_cached(there, "a").await);
}

#[tokio::test(start_paused = true)]
async fn a_dropped_invalidate_completes_anyway() {
    for world in stored_worlds(|it| it) {
        let (here, there) = world.pair();
        fill(there, "a", "v1").await;
        let mut request = world.faults[0].pause(Op::Delete, When::Before);
        tokio::select! {
            _ = here.invalidate("a") => panic!("the delete is held"),
            () = request.reached() => {}
        }
        recover(&world).await;
        assert!(!is_cached(there, "a").await);
    }
}

#[tokio::test(start_paused = true)]
async fn close_reports_what_is_still_owed() {
    for world in stored_worlds(|it| it) {
        let cache = &world.caches[0];
        refuse_deletes(&world);
        cache.invalidate_many(&["b", "a"]).await.unwrap_err();
        cache.invalidate_tag("t").await.unwrap_err();

        let error = cache.close().await.unwrap_err();
        let owed = error.downcast_ref::<PendingInvalidations>().unwrap();
        assert_eq!((owed.keys.join(","), owed.tags.join(",")), ("a,b".into(), "t".into()));
        world.heal();
        cache.close().await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn invalidate_after_sees_the_write_through_when_its_caller_is_dropped() {
    for world in worlds(|it| it) {
        let (here, there) = world.pair();
        fill(there, "a", "v1").await;
        let (commit, committed) = oneshot::channel::<()>();
        tokio::select! {
            _ = here.invalidate_after(&["a"], committed) => panic!("the write has not ended"),
            () = settle() => {}
        }
        assert!(is_cached(there, "a").await);

        commit.send(()).expect("the write was dropped");
        sleep(SECOND).await;
        assert!(!is_cached(there, "a").await);
    }
}

#[tokio::test(start_paused = true)]
async fn close_waits_for_a_write_that_itself_calls_invalidate_after() {
    let world = world(Topology::InMemory, |it| it);
    let (cache, inner) = (&world.caches[0], world.caches[0].clone());
    let write = async move {
        sleep(SECOND).await;
        inner.invalidate_after(&["b"], gives("v2")()).await
    };
    cache.invalidate_after(&["a"], write).now_or_never();
    timeout(2 * SECOND, cache.close()).await.expect("close hangs").unwrap();
    assert_eq!(cache.stats().invalidations, 2);
}

#[tokio::test(start_paused = true)]
async fn invalidate_after_invalidates_however_the_write_ends() {
    let world = world(Topology::SharedStore, |it| it);
    let cache = world.caches[0].clone();
    for key in ["ok", "failed", "panicked"] {
        fill(&cache, key, "v1").await;
    }
    assert_eq!(cache.invalidate_after(&["ok"], async { Ok::<_, Down>(7) }).await.unwrap(), 7);
    let error = cache.invalidate_after(&["failed"], async { Err::<(), _>(Down) }).await;
    let error = error.unwrap_err();
    assert_eq!((error.kind(), error.downcast_ref()), (ErrorKind::Write, Some(&Down)));
    let write = async { unused().await };
    let call = tokio::spawn(async move { cache.invalidate_after(&["panicked"], write).await });
    assert!(call.await.unwrap_err().is_panic());
    assert!(world.providers[0].is_empty());
}
