//! Every way to store a value gives it the tags that come from it, or does not store it.

use cascache::{Cache, CacheBuilder, Error, ValueOrTicket, WriteOutcome};
use cascache_testkit::TokioClock;
use tokio::time::sleep;

use crate::{
    fixtures::{Db, SECOND, gives, settle},
    value_tags::{all_worlds, cached, expect_ada, tagged, warm},
};

async fn assert_ends_with(cache: &Cache<String>, key: &str, tag: &str) {
    assert!(cached(cache, key).await.is_some(), "{key} was not stored");
    cache.invalidate_tag(tag).await.unwrap();
    assert_eq!(cached(cache, key).await, None, "{key} outlived {tag}");
}

fn in_memory(builder: CacheBuilder<String>) -> Cache<String> {
    builder.clock(TokioClock::new()).in_memory(10).unwrap()
}

#[tokio::test(start_paused = true)]
async fn each_key_of_a_batch_has_its_own_tags_and_an_absence_has_none() {
    let options = |builder| tagged(builder).batch_entries(true).negative_ttl(60 * SECOND);
    for world in all_worlds("batch", options) {
        let (cache, db, keys) = (&world.caches[0], Db::default(), ["a", "b", "none"]);
        db.set("a", "ada/v1");
        db.set("b", "bob/v1");
        db.list(cache, &keys).await;
        db.list(cache, &keys).await;
        db.set("a", "ada/v2");
        assert_ends_with(cache, "a", "ada").await;
        assert_eq!(db.list(cache, &keys).await, "a=ada/v2 b=bob/v1");
        assert_eq!(db.queries().last().unwrap(), "a");
        assert_ends_with(cache, "b", "bob").await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_in_the_background_takes_the_new_values_tags() {
    for world in all_worlds("refresh", |it| tagged(it).ttl(SECOND).serve_stale(60 * SECOND)) {
        let (cache, db) = (&world.caches[0], Db::default());
        let loading = db.behind(cache);
        warm(cache, "k", "ada/v1").await;
        db.set("k", "bob/v2");
        sleep(2 * SECOND).await;
        assert_eq!(loading.get("k").await.unwrap().unwrap(), "ada/v1");
        settle().await;
        assert_eq!(loading.get("k").await.unwrap().unwrap(), "bob/v2");
        cache.invalidate_tag("ada").await.unwrap();
        assert_ends_with(cache, "k", "bob").await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_ticket_or_a_version_stores_only_under_tags_that_nobody_has_touched() {
    for world in all_worlds("ticket", tagged) {
        let (a, b) = world.pair();
        let ticket = async || match a.get_or_ticket("k").await.unwrap() {
            ValueOrTicket::Ticket(ticket) => ticket,
            ValueOrTicket::Value(value) => panic!("{value} is cached"),
        };
        for _ in 0..2 {
            let overtaken = ticket().await;
            b.invalidate_tag("ada").await.unwrap();
            assert_eq!(overtaken.insert("ada/old".into()).await, WriteOutcome::VersionMismatch);
        }
        assert_eq!(ticket().await.insert("ada/v1".into()).await, WriteOutcome::Stored);
        assert_ends_with(a, "k", "ada").await;

        let version = a.snapshot_versions(&["k"]).await.unwrap().remove("k").unwrap();
        a.set_if_versions([("k", "ada/v2".to_owned(), version)], None).await.unwrap();
        assert_ends_with(a, "k", "ada").await;
    }
}

#[tokio::test(start_paused = true)]
async fn put_gives_the_new_values_tags_in_place_of_the_old() {
    for world in all_worlds("put", tagged) {
        let cache = &world.caches[0];
        warm(cache, "k", "ada/v1").await;
        assert_eq!(cache.put("k", "bob/v2".into()).await.unwrap(), WriteOutcome::Stored);
        cache.invalidate_tag("ada").await.unwrap();
        assert_ends_with(cache, "k", "bob").await;
        assert_eq!(cache.put("k", "/bad".into()).await.unwrap(), WriteOutcome::Rejected);
    }
}

#[tokio::test(start_paused = true)]
async fn a_derived_value_inherits_the_tags_or_is_not_stored() {
    for world in all_worlds("input", tagged) {
        let users = &world.caches[0];
        let pages = in_memory(Cache::builder("page").derives_from(users));
        expect_ada(users).await;
        pages.get_or_load("p", || users.get_or_load("k", gives("ada/v1"))).await.unwrap();
        assert!(cached(&pages, "p").await.is_some());
        users.invalidate_tag("ada").await.unwrap();
        assert_eq!(cached(&pages, "p").await, None);

        let overtaken = async || users.invalidate_tag("bob").await.map(|()| "bob/old".to_owned());
        pages.get_or_load("p", || users.get_or_load("k", overtaken)).await.unwrap();
        assert_eq!(cached(&pages, "p").await, None);

        // A version does not know the tags of what is read under it.
        let by_hand = async || users.snapshot_version("k").await.map(|_| "ada/v2".to_owned());
        pages.get_or_load::<_, _, Error>("p", by_hand).await.unwrap();
        assert_eq!(cached(&pages, "p").await, None);
    }
}

#[tokio::test(start_paused = true)]
async fn the_tags_of_one_layer_are_on_every_layer() {
    for (above, below) in [(true, false), (false, true), (true, true)] {
        let on = |is_on| move |builder| if is_on { tagged(builder) } else { builder };
        for world in all_worlds("lower", on(below)) {
            let (lower, db) = (&world.caches[0], Db::default());
            let middle = in_memory(Cache::builder("middle")).with_loader(db.behind(lower));
            let top = in_memory(on(above)(Cache::builder("top"))).with_loader(middle);
            for value in ["ada/v1", "ada/v2"] {
                db.set("k", value);
                for _ in 0..2 {
                    assert_eq!(top.get("k").await.unwrap().unwrap(), value, "{above} {below}");
                }
                assert_ends_with(top.cache(), "k", "ada").await;
            }
            assert_eq!(top.put("k", "bob/v3".into()).await.unwrap(), WriteOutcome::Stored);
            assert_ends_with(top.cache(), "k", "bob").await;
            assert_eq!(cached(lower, "k").await, None);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_lower_entry_that_lacks_the_upper_layers_tags_is_loaded_again() {
    for world in all_worlds("bare", |builder| builder) {
        let (lower, db) = (&world.caches[0], Db::default());
        warm(lower, "k", "ada/old").await;
        let top = in_memory(tagged(Cache::builder("top"))).with_loader(db.behind(lower));
        db.set("k", "ada/new");
        top.invalidate_tag("ada").await.unwrap();
        assert_eq!(top.get("k").await.unwrap().unwrap(), "ada/new");
    }
}
