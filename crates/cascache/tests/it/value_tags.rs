//! Tags that come from the value, and the invalidations that race with its load.
//!
//! A value such as `ada,bob/v1` has the tags `ada` and `bob`. Each test names its cache, since the
//! caches of one name in a process share what they know of recent invalidations.

use cascache::{Cache, CacheBuilder};
use cascache_testkit::{Op, When};

use crate::{
    fixtures::{Caller, Events, fill, gives, settle},
    source::Steered,
    world::{Configure, World, local_worlds, shared_worlds},
};

pub(crate) fn tagged(builder: CacheBuilder<String>) -> CacheBuilder<String> {
    builder.tags_from(|_, value| {
        let names = value.split_once('/').map(|(names, _)| names.split(','));
        names.into_iter().flatten().map(str::to_owned).collect()
    })
}

pub(crate) fn all_worlds(
    name: &'static str,
    configure: impl Configure + Clone,
) -> impl Iterator<Item = World> {
    local_worlds(name, configure.clone()).chain(shared_worlds(name, configure))
}

pub(crate) async fn cached(cache: &Cache<String>, key: &str) -> Option<String> {
    cache.get(key).await.unwrap()
}

/// Stores the value, which may take two loads.
pub(crate) async fn warm(cache: &Cache<String>, key: &str, value: &str) {
    fill(cache, key, value).await;
    fill(cache, key, value).await;
    assert_eq!(cached(cache, key).await.as_deref(), Some(value));
}

/// Leaves `k` empty, and the cache expecting the tag `ada` on it.
pub(crate) async fn expect_ada(cache: &Cache<String>) {
    warm(cache, "k", "ada/v0").await;
    cache.invalidate("k").await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn each_tag_of_each_closure_ends_the_value_on_every_replica() {
    let both = |builder| tagged(builder).tags_from(|key, _| vec![format!("key:{key}")]);
    for world in all_worlds("ends", both) {
        let (a, b) = world.pair();
        for tag in ["ada", "bob", "key:k"] {
            warm(a, "k", "ada,bob,ada/v1").await;
            b.invalidate_tag("eve").await.unwrap();
            assert!(cached(a, "k").await.is_some());
            b.invalidate_tag(tag).await.unwrap();
            assert_eq!((cached(a, "k").await, cached(b, "k").await), (None, None), "{tag}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn with_local_fences_the_first_load_is_stored() {
    for world in local_worlds("first", tagged) {
        let (a, b) = world.pair();
        b.invalidate_tag("ada").await.unwrap();
        let leader = Caller::start(a, "k").await;
        b.invalidate_tag("eve").await.unwrap();
        leader.load("ada/v1").await;
        assert_eq!(cached(a, "k").await.unwrap(), "ada/v1");
    }
}

#[tokio::test(start_paused = true)]
async fn with_shared_fences_a_value_is_stored_once_its_tags_are_expected() {
    let events = Events::default();
    for world in shared_worlds("second", |builder| tagged(builder).hooks(events.clone())) {
        let a = &world.caches[0];
        for value in ["ada/v1", "ada,bob/v2"] {
            fill(a, "k", value).await;
            events.saw("uncached(new_tag) k");
            assert_eq!(cached(a, "k").await, None);
            fill(a, "k", value).await;
            assert_eq!(cached(a, "k").await.unwrap(), value);
            a.invalidate_tag("ada").await.unwrap();
        }
        fill(a, "k", "bob/v3").await;
        assert_eq!(cached(a, "k").await.unwrap(), "bob/v3");
        // It does not have the tag that was expected in vain.
        a.invalidate_tag("ada").await.unwrap();
        assert!(cached(a, "k").await.is_some());
    }
}

#[tokio::test(start_paused = true)]
async fn a_value_whose_tag_was_invalidated_during_its_load_is_neither_stored_nor_shared_late() {
    for is_expected in [false, true] {
        for world in all_worlds("race", tagged) {
            let (a, b) = world.pair();
            if is_expected {
                expect_ada(a).await;
            }
            let leader = Caller::start(a, "k").await;
            b.invalidate_tag("ada").await.unwrap();
            let late = Caller::start(a, "k").await;
            assert_eq!(leader.load("ada/old").await, "ada/old");
            settle().await;
            assert_eq!(cached(a, "k").await, None);
            assert_eq!(late.load("ada/new").await, "ada/new");
            assert_eq!(cached(a, "k").await.unwrap(), "ada/new");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_late_waiter_shares_a_load_whose_tags_live() {
    for world in all_worlds("share", tagged) {
        let a = &world.caches[0];
        expect_ada(a).await;
        let (leader, late) = (Caller::start(a, "k").await, Caller::start(a, "k").await);
        leader.load("ada/v1").await;
        assert_eq!(late.shared().await.unwrap(), "ada/v1");
    }
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_just_before_the_late_snapshot_is_seen() {
    for world in local_worlds("order", tagged).skip(1) {
        let (a, b) = world.pair();
        let leader = Caller::start(a, "k").await;
        let mut snapshot = world.faults[0].pause(Op::Reserve, When::Before);
        tokio::join!(leader.load("ada/old"), async {
            snapshot.reached().await;
            b.invalidate_tag("ada").await.unwrap();
            snapshot.release();
        });
        assert_eq!(cached(a, "k").await, None);
    }
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_that_has_yet_to_return_is_seen() {
    for world in local_worlds("under way", tagged).skip(1) {
        let a = &world.caches[0];
        let leader = Caller::start(a, "k").await;
        let mut deleted = world.faults[0].pause(Op::Delete, When::After);
        let (invalidated, ()) = tokio::join!(a.invalidate_tag("ada"), async {
            deleted.reached().await;
            leader.load("ada/old").await;
            deleted.release();
        });
        invalidated.unwrap();
        assert_eq!(cached(a, "k").await, None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_is_not_stored_once_its_tag_may_have_been_forgotten() {
    let cache = local_worlds("many", tagged).next().unwrap().caches.remove(0);
    let leader = Caller::start(&cache, "k").await;
    cache.invalidate_tag("ada").await.unwrap();
    for other in 0..10_000 {
        cache.invalidate_tag(&other.to_string()).await.unwrap();
    }
    leader.load("ada/old").await;
    assert_eq!(cached(&cache, "k").await, None);
    fill(&cache, "k", "ada/new").await;
    assert!(cached(&cache, "k").await.is_some());
}

#[tokio::test(start_paused = true)]
async fn no_load_slips_between_a_writers_invalidation_and_its_commit() {
    for (reports_holds, commits_first) in
        [(true, true), (true, false), (false, true), (false, false)]
    {
        let source = Steered::new(reports_holds);
        for world in all_worlds("held", |builder| tagged(builder).source(&source)) {
            let a = &world.caches[0];
            expect_ada(a).await;
            let writer = source.begin_commit("ada").await;
            let leader = Caller::start(a, "k").await;
            let writer = (!commits_first).then_some(writer);
            leader.load("ada/old").await;
            drop(writer);
            assert_eq!(cached(a, "k").await, None, "{reports_holds} {commits_first}");
            fill(a, "k", "ada/new").await;
            assert_eq!(cached(a, "k").await.unwrap(), "ada/new");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_tag_that_this_process_still_owes_gives_no_hit_and_no_fill() {
    for world in all_worlds("owed", tagged).skip(1) {
        let a = &world.caches[0];
        warm(a, "k", "ada/v1").await;
        world.faults[0].fail(Op::Delete, When::Before, 1.0);
        a.invalidate_tag("ada").await.unwrap_err();
        assert_eq!(cached(a, "k").await, None);
        fill(a, "k", "ada/v2").await;
        assert_eq!(cached(a, "k").await, None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_list_may_name_a_thousand_authors() {
    let list =
        |authors: usize| Vec::from_iter((0..authors).map(|it| it.to_string())).join(",") + "/";
    let events = Events::default();
    for world in all_worlds("list", |builder| tagged(builder).hooks(events.clone())) {
        let (a, b) = world.pair();
        warm(a, "k", &list(1000)).await;
        b.invalidate_tag("999").await.unwrap();
        assert_eq!(cached(a, "k").await, None);

        let unfit = [(list(16_385), "too_many_inputs"), ("ada,/".to_owned(), "bad_tag")];
        for (value, reason) in unfit {
            fill(a, "k", &value).await;
            events.saw(&format!("uncached({reason}) k"));
            assert_eq!(cached(a, "k").await, None);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_closure_that_panics_fails_its_own_call_and_stores_nothing() {
    let picky = |builder: CacheBuilder<String>| {
        builder.tags_from(|_, value| if value == "bad" { panic!("no tags") } else { Vec::new() })
    };
    for world in all_worlds("panic", picky) {
        let a = world.caches[0].clone();
        let (hold, held) = tokio::sync::oneshot::channel();
        let load = async move || held.await.map(|()| "bad".to_owned());
        let leader = tokio::spawn(async move { a.get_or_load("k", load).await });
        settle().await;
        let a = &world.caches[0];
        let waiter = Caller::start(a, "k").await;
        hold.send(()).unwrap();
        assert!(leader.await.unwrap_err().is_panic());
        settle().await;
        assert_eq!(cached(a, "k").await, None);
        assert_eq!(waiter.load("good").await, "good");

        let writer = a.clone();
        let put = tokio::spawn(async move { writer.put("k", "bad".to_owned()).await });
        assert!(put.await.unwrap_err().is_panic());
        assert_eq!(a.get_or_load("k", gives("next")).await.unwrap(), "next");
    }
}
