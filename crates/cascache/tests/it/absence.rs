//! Caching that the source has no value.

use cascache::Origin;
use tokio::time::sleep;

use crate::{
    fixtures::{Db, SECOND, fill, gives, settle},
    world::worlds,
};

#[tokio::test(start_paused = true)]
async fn absence_is_not_cached_by_default() {
    for world in worlds(|it| it) {
        let db = Db::default();
        assert_eq!(db.read(&world.caches[0], "a").await, None);
        assert_eq!(db.read(&world.caches[0], "a").await, None);
        assert_eq!(db.queries(), ["a", "a"]);
    }
}

#[tokio::test(start_paused = true)]
async fn absence_is_cached_for_its_own_ttl_or_until_an_invalidate() {
    for world in worlds(|it| it.negative_ttl(2 * SECOND)) {
        let ((here, there), db) = (world.pair(), Db::default());
        assert_eq!(db.list(here, &["a", "b"]).await, "");
        db.set("a", "v1");
        db.set("b", "v1");
        assert_eq!(db.read(here, "a").await, None);
        assert_eq!(here.get_many(&["a"]).await.unwrap().missing, ["a"]);

        there.invalidate("a").await.unwrap();
        assert_eq!(db.list(here, &["a", "b"]).await, "a=v1");
        sleep(2 * SECOND).await;
        assert_eq!(db.list(here, &["a", "b"]).await, "a=v1 b=v1");
        assert_eq!(db.queries(), ["a,b", "a", "b"]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_absence_that_lost_the_race_with_an_insert_is_refused() {
    for world in worlds(|it| it.negative_ttl(60 * SECOND)) {
        let ((here, there), db) = (world.pair(), Db::default());
        db.hold(true);
        let insert = async {
            settle().await;
            db.set("a", "v1");
            there.invalidate("a").await.unwrap();
            db.hold(false);
        };
        assert_eq!(tokio::join!(db.read(here, "a"), insert).0, None);
        assert_eq!(db.read(here, "a").await.unwrap(), "v1");
    }
}

#[tokio::test(start_paused = true)]
async fn an_aged_absence_is_served_while_it_is_refreshed() {
    for world in worlds(|it| it.negative_ttl(SECOND).negative_serve_stale(2 * SECOND)) {
        let (cache, db) = (&world.caches[0], Db::default());
        db.read(cache, "a").await;
        db.set("a", "v1");
        sleep(2 * SECOND).await;

        db.hold(true);
        let meanwhile = async {
            settle().await;
            let fetched = cache.entry("a").fetch_optional(|| db.one("a")).await.unwrap();
            db.hold(false);
            (fetched.value, fetched.origin)
        };
        let (refreshed, meanwhile) = tokio::join!(db.read(cache, "a"), meanwhile);
        assert_eq!((refreshed.unwrap().as_str(), meanwhile), ("v1", (None, Origin::Aged)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_that_needs_a_value_takes_no_absence() {
    for world in worlds(|it| it.negative_ttl(60 * SECOND)) {
        let (cache, db) = (&world.caches[0], Db::default());
        db.read(cache, "cached").await;
        fill(cache, "cached", "v1").await;

        db.hold(true);
        let release = async {
            settle().await;
            db.hold(false);
        };
        let needs_a_value = cache.get_or_load("shared", gives("v1"));
        let (absent, present, ()) = tokio::join!(db.read(cache, "shared"), needs_a_value, release);
        assert_eq!((absent, present.unwrap().as_str()), (None, "v1"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_row_that_a_refresh_found_gone_is_not_served_aged_again() {
    for world in worlds(|it| it.ttl(SECOND).stale_if_error(60 * SECOND)) {
        let (cache, db) = (&world.caches[0], Db::with(&["a"]));
        db.read(cache, "a").await.unwrap();
        sleep(SECOND).await;
        db.delete("a");
        assert_eq!(db.read(cache, "a").await, None);
        db.go_down();
        cache.get_or_load_optional("a", || db.one("a")).await.unwrap_err();
    }
}
