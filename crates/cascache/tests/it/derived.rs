//! A value that a loader built from cached values ends with them.

use cascache::{Cache, Error, tracked, untracked};
use cascache_testkit::{Op, When};
use tokio::{sync::oneshot, time::sleep};

use crate::{
    fixtures::{Caller, Db, Down, Events, SECOND, fails, fill, gives, settle, unused},
    world::{Topology, stored_worlds, world, worlds},
};

/// The page `key`, which shows the row `row`.
async fn page(cache: &Cache<String>, db: &Db, key: &str, row: &str) -> String {
    let render =
        async || Ok::<_, Down>(format!("<{}>", db.read(cache, row).await.unwrap_or_default()));
    cache.get_or_load(key, render).await.unwrap()
}

async fn is_cached(cache: &Cache<String>, key: &str) -> bool {
    cache.get(key).await.unwrap().is_some()
}

#[tokio::test(start_paused = true)]
async fn a_page_ends_with_its_row_however_the_row_was_read_and_ended() {
    for world in worlds(|it| it) {
        let (here, there) = world.pair();
        for way in 0..10 {
            let render = async || match way % 5 {
                0 => here.get_or_load("row", unused).await,
                1 => Ok(here.get("row").await?.unwrap()),
                2 => Ok(here.get_many(&["row", "other"]).await?.found.remove("row").unwrap()),
                3 => Ok(Db::default().list(here, &["row"]).await),
                _ => here.snapshot_version("row").await.map(|_| "v1".into()),
            };
            here.entry("row").tags(["t"]).get_or_load(gives("v1")).await.unwrap();
            here.get_or_load("page", render).await.unwrap();
            assert!(is_cached(here, "page").await);
            match way / 5 {
                0 => there.invalidate("row").await.unwrap(),
                _ => there.invalidate_tag("t").await.unwrap(),
            }
            assert!(!is_cached(here, "page").await, "way {way}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn inputs_are_inherited_to_any_depth_and_only_by_those_that_read_them() {
    for world in worlds(|it| it) {
        let ((here, there), db) = (world.pair(), Db::with(&["a", "b"]));
        let site = async || Ok::<_, Down>(page(here, &db, "page a", "a").await);
        here.get_or_load("site", site).await.unwrap();
        page(here, &db, "page b", "b").await;
        db.set("a", "v2");
        there.invalidate("a").await.unwrap();
        assert_eq!(here.get_or_load("site", site).await.unwrap(), "<v2>");
        assert!(is_cached(here, "page b").await);
    }
}

#[tokio::test(start_paused = true)]
async fn a_page_that_shows_an_absence_or_an_error_ends_when_the_row_appears() {
    for caches_absence in [false, true] {
        for world in worlds(|it| if caches_absence { it.negative_ttl(SECOND) } else { it }) {
            let ((here, there), db) = (world.pair(), Db::default());
            assert_eq!(page(here, &db, "absent", "a").await, "<>");
            let shrug =
                async || Ok::<_, Down>(here.get_or_load("b", fails).await.unwrap_or_default());
            here.get_or_load("failed", shrug).await.unwrap();
            // Longer than a reservation, so the inputs' fences have been extended.
            sleep(150 * SECOND).await;
            assert_eq!(here.get_many(&["absent", "failed"]).await.unwrap().found.len(), 2);
            there.invalidate_many(&["a", "b"]).await.unwrap();
            assert_eq!(here.get_many(&["absent", "failed"]).await.unwrap().found.len(), 0);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_aged_page_is_not_served_once_its_row_has_changed() {
    for world in worlds(|it| it.ttl(SECOND).serve_stale(60 * SECOND).stale_if_error(60 * SECOND)) {
        let ((here, there), db) = (world.pair(), Db::with(&["a"]));
        page(here, &db, "page", "a").await;
        sleep(2 * SECOND).await;
        assert_eq!(here.get_or_load("page", fails).await.unwrap(), "<v1>");
        there.invalidate("a").await.unwrap();
        here.get_or_load("page", fails).await.unwrap_err();
    }
}

/// Starts a load of `page` that has read the row `a`, and ends when the sender is dropped.
async fn rendering(
    cache: &Cache<String>,
    db: &Db,
) -> (oneshot::Sender<()>, tokio::task::JoinHandle<Result<String, Error>>) {
    let (cache, db, (finish, finished)) = (cache.clone(), db.clone(), oneshot::channel());
    let task = tokio::spawn(async move {
        let render = async || {
            let row = db.read(&cache, "a").await;
            _ = finished.await;
            row.ok_or(Down)
        };
        cache.get_or_load("page", render).await
    });
    settle().await;
    (finish, task)
}

#[tokio::test(start_paused = true)]
async fn a_load_is_shared_and_stored_only_while_its_inputs_live() {
    for world in worlds(|it| it) {
        let ((here, there), db) = (world.pair(), Db::with(&["a"]));
        let (finish, _) = rendering(here, &db).await;
        let waiter = Caller::start(here, "page").await;
        drop(finish);
        assert_eq!(waiter.shared().await.unwrap(), "v1");

        there.invalidate("page").await.unwrap();
        let (finish, leader) = rendering(here, &db).await;
        there.invalidate("a").await.unwrap();
        // The row's new fence must not pass for the one that the page read.
        fill(there, "a", "v2").await;
        let late = Caller::start(here, "page").await;
        drop(finish);
        assert_eq!(leader.await.unwrap().unwrap(), "v1");
        settle().await;
        assert!(!is_cached(here, "page").await);
        assert_eq!(late.load("v2").await, "v2");
    }
}

#[tokio::test(start_paused = true)]
async fn a_page_whose_row_had_no_fence_is_neither_stored_nor_shared() {
    let events = Events::default();
    for world in stored_worlds(|it| it.hooks(events.clone())) {
        let (cache, db) = (&world.caches[0], Db::with(&["a"]));
        // The row is bypassed while its invalidation is owed.
        world.faults[0].fail(Op::Delete, When::Before, 1.0);
        cache.invalidate("a").await.unwrap_err();
        let (finish, leader) = rendering(cache, &db).await;
        let late = Caller::start(cache, "page").await;
        drop(finish);
        leader.await.unwrap().unwrap();
        settle().await;
        events.saw("uncached(no_fence) page");
        assert!(late.is_loading() && !is_cached(cache, "page").await);
    }
}

#[tokio::test(start_paused = true)]
async fn a_page_is_bypassed_while_this_process_owes_its_row_an_invalidation() {
    for world in stored_worlds(|it| it) {
        let (cache, db) = (&world.caches[0], Db::with(&["a"]));
        page(cache, &db, "page", "a").await;
        db.set("a", "v2");
        world.faults[0].fail(Op::Delete, When::Before, 1.0);
        cache.invalidate("a").await.unwrap_err();
        assert_eq!(page(cache, &db, "page", "a").await, "<v2>");
    }
}

#[tokio::test(start_paused = true)]
async fn a_page_that_read_two_versions_of_a_row_is_not_stored() {
    let world = world(Topology::InMemory, |it| it);
    let cache = &world.caches[0];
    let render = async || {
        cache.get_or_load("a", gives("v1")).await?;
        cache.invalidate("a").await?;
        cache.get_or_load("a", gives("v2")).await
    };
    cache.get_or_load("page", render).await.unwrap();
    assert!(!is_cached(cache, "page").await);
}

#[tokio::test(start_paused = true)]
async fn a_get_that_misses_and_an_untracked_read_hand_up_nothing() {
    let world = world(Topology::InMemory, |it| it);
    let cache = &world.caches[0];
    let render = async || {
        assert_eq!(cache.get("a").await?, None);
        untracked(cache.get_or_load("b", gives("v1"))).await
    };
    cache.get_or_load("page", render).await.unwrap();
    cache.invalidate_many(&["a", "b"]).await.unwrap();
    assert!(is_cached(cache, "page").await);
}

#[tokio::test(start_paused = true)]
async fn tracking_can_be_carried_into_a_task() {
    let world = world(Topology::InMemory, |it| it);
    let cache = &world.caches[0];
    let render = async || {
        let cache = cache.clone();
        tokio::spawn(tracked(async move { cache.get_or_load("a", gives("v1")).await }))
            .await
            .unwrap()
    };
    cache.get_or_load("page", render).await.unwrap();
    cache.invalidate("a").await.unwrap();
    assert!(!is_cached(cache, "page").await);
}

#[tokio::test(start_paused = true)]
async fn a_per_key_loader_gives_each_key_of_a_batch_its_own_inputs() {
    for world in worlds(|it| it.batch_entries(true)) {
        let ((here, there), db) = (world.pair(), Db::with(&["a", "b"]));
        let rows = here.clone();
        let pages = here.with_loader(move |key: String| {
            let (rows, db) = (rows.clone(), db.clone());
            async move { Ok::<_, Down>(db.read(&rows, &key["page ".len()..]).await) }
        });
        pages.get_many(&["page a", "page b"]).await.unwrap();
        there.invalidate("a").await.unwrap();
        assert_eq!(here.get_many(&["page a", "page b"]).await.unwrap().missing, ["page a"]);
    }
}

#[tokio::test(start_paused = true)]
async fn put_keeps_the_inputs_of_the_page_that_it_replaces() {
    for world in worlds(|it| it) {
        let ((here, there), db) = (world.pair(), Db::with(&["a"]));
        page(here, &db, "page", "a").await;
        here.put("page", "edited".into()).await.unwrap();
        assert!(is_cached(here, "page").await);
        there.invalidate("a").await.unwrap();
        assert!(!is_cached(here, "page").await);
    }
}

#[tokio::test(start_paused = true)]
async fn a_page_is_cached_again_after_a_leased_rows_fence_was_evicted() {
    let world = world(Topology::LeasedNear, |it| it);
    let (cache, db) = (&world.caches[0], Db::with(&["a"]));
    sleep(SECOND).await;
    db.read(cache, "a").await;
    world.evict_fence("^a").await;
    page(cache, &db, "page", "a").await;
    page(cache, &db, "page", "a").await;
    assert!(is_cached(cache, "page").await);
}

#[tokio::test]
async fn past_the_limit_of_inputs_a_value_is_returned_but_not_cached() {
    use cascache::core::limits::MAX_INPUTS;
    let events = Events::default();
    let cache: Cache<String> =
        Cache::builder("user").hooks(events.clone()).in_memory(4 * MAX_INPUTS).unwrap();
    let (rows, db): (Vec<_>, _) =
        ((0..=MAX_INPUTS).map(|it| it.to_string()).collect(), Db::default());
    for (key, count) in [("most", MAX_INPUTS), ("too many", MAX_INPUTS + 1)] {
        let render = async || {
            cache.get_many_or_load(&rows[..count], |keys| db.many(keys)).await.map(|_| "v1".into())
        };
        assert_eq!(cache.get_or_load(key, render).await.unwrap(), "v1");
    }
    events.saw("uncached(too_many_inputs) too many");
    assert_eq!(cache.get_many(&["most", "too many"]).await.unwrap().missing, ["too many"]);
    assert_eq!(cache.stats().uncached, 1);
}
