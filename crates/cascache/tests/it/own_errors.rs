//! `try_` loads, which give back the loader's own error.

use std::{
    cell::Cell,
    future::{pending, ready},
    sync::Arc,
};

use cascache::{Cache, Error, ErrorKind};
use http::StatusCode;
use tokio::{
    sync::{Barrier, oneshot},
    task::JoinHandle,
    time::{Instant, sleep},
};

use crate::{
    fixtures::{Caller, Db, Down, SECOND, fails, fill, gives, listed, settle, unused},
    world::{stored_worlds, worlds},
};

type Tried = Result<Result<String, u16>, Error>;

/// Starts a `try_` load of `a` in a task of its own, and lets it get as far as it can.
async fn start(
    cache: &Cache<String>,
    load: impl Future<Output = Result<String, u16>> + Send + 'static,
) -> JoinHandle<Tried> {
    let cache = cache.clone();
    let task = tokio::spawn(async move { cache.try_get_or_load("a", || load).await });
    settle().await;
    task
}

/// Starts a load that waits for the test to send its result.
async fn lead(cache: &Cache<String>) -> (oneshot::Sender<Result<String, u16>>, JoinHandle<Tried>) {
    let (result, awaited) = oneshot::channel();
    (result, start(cache, async { awaited.await.unwrap() }).await)
}

async fn not_found(cache: &Cache<String>) -> Tried {
    cache.try_get_or_load("a", || ready(Err(404))).await
}

/// Not `Error`, `Debug`, `Clone`, `Sync` or `'static`.
struct Refusal<'a>(Cell<&'a str>);

#[tokio::test(start_paused = true)]
async fn each_form_gives_back_an_error_of_any_type_and_caches_nothing() {
    for world in worlds(|it| it.negative_ttl(SECOND)) {
        let cache = world.caches[0].clone();
        let story = async move {
            let context = async || Err(anyhow::Error::new(Down).context("user a"));
            let error = cache.try_get_or_load("a", context).await?.unwrap_err();
            assert_eq!((error.to_string(), error.downcast_ref()), ("user a".into(), Some(&Down)));

            let status = cache.try_get_or_load_optional("a", async || Err(StatusCode::GONE));
            assert_eq!(status.await?, Err(StatusCode::GONE));

            let why = "banned".to_owned();
            let refuse = |_| ready(Err::<Vec<_>, _>(Refusal(Cell::new(&why))));
            let refused = cache.try_get_many_or_load(&["a", "b"], refuse).await?;
            assert_eq!(refused.err().unwrap().0.get(), "banned");

            assert_eq!((cache.stats().load_errors, cache.stats().stored), (3, 0));
            Ok::<_, Error>(())
        };
        tokio::spawn(story).await.unwrap().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn each_form_caches_what_it_loads_under_its_options() -> Result<(), Error> {
    for world in worlds(|it| it.negative_ttl(60 * SECOND)) {
        let ((cache, other), db) = (world.pair(), Db::with(&["a", "b"]));
        for rounds in 1..=2 {
            for _ in 0..2 {
                let one = cache.entry("c").tags(["t"]).try_get_or_load(gives("v1"));
                assert_eq!(one.await?, Ok("v1".into()));
                let absent = cache.entry("d").tags(["t"]).try_get_or_load_optional(|| db.one("d"));
                assert_eq!(absent.await?, Ok(None));
                let many = cache.entries(&["a", "b"]).tags(["t"]).try_get_or_load(|it| db.many(it));
                assert_eq!(listed(many.await?.unwrap()), "a=v1 b=v1");
            }
            assert_eq!(cache.stats().loads, 3 * rounds);
            other.invalidate_tag("t").await?;
        }
    }
    Ok(())
}

#[tokio::test(start_paused = true)]
async fn the_waiters_of_a_failed_load_run_their_own_loaders_side_by_side() {
    for world in worlds(|it| it) {
        let cache = &world.caches[0];
        let (result, leader) = lead(cache).await;
        let (all_loading, mut waiters) = (Arc::new(Barrier::new(10)), Vec::new());
        for status in 500..510 {
            let all_loading = Arc::clone(&all_loading);
            let load = async move {
                all_loading.wait().await;
                Err(status)
            };
            waiters.push((status, start(cache, load).await));
        }
        assert!(waiters.iter().all(|(_, waiter)| !waiter.is_finished()));

        let failed_at = Instant::now();
        result.send(Err(404)).unwrap();
        assert_eq!(leader.await.unwrap().unwrap(), Err(404));
        for (status, waiter) in waiters {
            assert_eq!(waiter.await.unwrap().unwrap(), Err(status));
        }
        assert_eq!(failed_at.elapsed().as_millis(), 0, "they waited for takeovers");
    }
}

#[tokio::test(start_paused = true)]
async fn plain_and_try_callers_share_a_value_in_both_directions() {
    for world in worlds(|it| it) {
        let cache = &world.caches[0];
        let (result, leader) = lead(cache).await;
        let plain = Caller::start(cache, "a").await;
        result.send(Ok("v1".into())).unwrap();
        assert_eq!(leader.await.unwrap().unwrap().unwrap(), "v1");
        assert_eq!(plain.shared().await.unwrap(), "v1");

        cache.invalidate("a").await.unwrap();
        let plain = Caller::start(cache, "a").await;
        let waiter = start(cache, ready(Err(404))).await;
        plain.load("v2").await;
        assert_eq!(waiter.await.unwrap().unwrap().unwrap(), "v2");
    }
}

#[tokio::test(start_paused = true)]
async fn plain_and_try_callers_share_no_error_in_either_direction() {
    for world in worlds(|it| it) {
        let cache = &world.caches[0];
        let plain = Caller::start(cache, "a").await;
        let waiter = start(cache, ready(Err(404))).await;
        plain.end(Err(Down)).await.unwrap_err();
        assert_eq!(waiter.await.unwrap().unwrap(), Err(404));

        let (result, leader) = lead(cache).await;
        let plain = Caller::start(cache, "a").await;
        assert!(!plain.is_loading());
        result.send(Err(404)).unwrap();
        assert_eq!(leader.await.unwrap().unwrap(), Err(404));
        settle().await;
        assert_eq!(plain.load("v1").await, "v1");
    }
}

#[tokio::test(start_paused = true)]
async fn a_value_that_an_invalidation_overtook_is_returned_but_not_kept() {
    for world in worlds(|it| it) {
        let (here, there) = world.pair();
        let (result, leader) = lead(here).await;
        there.invalidate("a").await.unwrap();
        result.send(Ok("old".into())).unwrap();
        assert_eq!(leader.await.unwrap().unwrap().unwrap(), "old");
        assert_eq!(not_found(here).await.unwrap(), Err(404));
    }
}

#[tokio::test(start_paused = true)]
async fn its_error_is_not_held_and_it_is_not_given_a_held_one() {
    for world in worlds(|it| it.hold_errors(60 * SECOND, |_| true)) {
        let cache = &world.caches[0];
        assert_eq!(not_found(cache).await.unwrap(), Err(404));
        let error = cache.get_or_load("a", fails).await.unwrap_err();
        assert_eq!(error.downcast_ref(), Some(&Down));

        assert_eq!(not_found(cache).await.unwrap(), Err(404));
        let held = cache.get_or_load("a", unused).await.unwrap_err();
        assert_eq!(held.downcast_ref(), Some(&Down));
    }
}

#[tokio::test(start_paused = true)]
async fn an_aged_value_hides_its_error_unless_load_errors_are_left_out() {
    for (hidden, expected) in
        [(ErrorKind::Load, Ok("v1".into())), (ErrorKind::LoadTimeout, Err(404))]
    {
        let hides = move |error: &Error| error.kind() == hidden;
        for world in
            worlds(|it| it.ttl(SECOND).stale_if_error(60 * SECOND).stale_if_error_when(hides))
        {
            let (here, there) = world.pair();
            fill(here, "a", "v1").await;
            sleep(SECOND).await;
            assert_eq!(not_found(here).await.unwrap(), expected);
            there.invalidate("a").await.unwrap();
            assert_eq!(not_found(here).await.unwrap(), Err(404));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_timeout_is_the_outer_error_and_is_shared_and_held() {
    for world in worlds(|it| it.load_timeout(SECOND).hold_errors(60 * SECOND, |_| true)) {
        let cache = &world.caches[0];
        for call in [start(cache, pending()).await, start(cache, ready(Err(404))).await] {
            assert_eq!(call.await.unwrap().unwrap_err().kind(), ErrorKind::LoadTimeout);
        }
        assert_eq!(not_found(cache).await.unwrap_err().kind(), ErrorKind::LoadTimeout);
        assert_eq!(cache.stats().loads, 1);
    }
}

#[tokio::test]
async fn an_invalid_key_and_a_cycle_are_outer_errors() {
    let cache: Cache<String> = Cache::builder("user").in_memory(8).unwrap();
    let invalid = cache.try_get_or_load("", unused).await;
    assert_eq!(invalid.unwrap_err().kind(), ErrorKind::InvalidInput);
    let itself = async || Err(not_found(&cache).await.unwrap_err().kind());
    assert_eq!(cache.try_get_or_load("a", itself).await.unwrap(), Err(ErrorKind::Cycle));
}

#[tokio::test(start_paused = true)]
async fn a_store_that_is_down_is_no_error() {
    for world in stored_worlds(|it| it) {
        world.cut_off();
        let cache = &world.caches[0];
        assert_eq!(not_found(cache).await.unwrap(), Err(404));
        assert_eq!(cache.try_get_or_load("a", gives("v1")).await.unwrap(), Ok("v1".into()));
    }
}
