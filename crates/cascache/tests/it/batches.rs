//! Many keys in one call.

use cascache::{
    Cache, CacheBuilder, ErrorKind, LocalVersionStore, Split, WriteOutcome, codec::Utf8,
};
use cascache_testkit::{Faults, MemoryProvider, Op};
use tokio::time::sleep;

use crate::{
    fixtures::{Caller, Db, Down, SECOND, fill, listed, settle},
    world::{Topology, World, stored_worlds, world, worlds},
};

/// Every topology, without batch entries and with them.
fn both_ways() -> impl Iterator<Item = World> {
    worlds(|it| it).chain(stored_worlds(|it: CacheBuilder<_>| it.batch_entries(true)))
}

#[tokio::test(start_paused = true)]
async fn the_loader_is_called_once_with_the_missing_keys() {
    for world in both_ways() {
        let (cache, db) = (&world.caches[0], Db::with(&["a", "b", "c"]));
        fill(cache, "b", "cached").await;
        assert_eq!(db.list(cache, &["c", "b", "x", "a", "c"]).await, "a=v1 b=cached c=v1");
        assert_eq!(db.list(cache, &["a", "c"]).await, "a=v1 c=v1");
        assert_eq!(db.list(cache, &[]).await, "");
        assert_eq!(db.queries(), ["a,c,x"]);

        let lookup = cache.get_many(&["y", "a", "x", "y"]).await.unwrap();
        assert_eq!((listed(lookup.found), lookup.missing.join(",")), ("a=v1".into(), "y,x".into()));
    }
}

#[tokio::test(start_paused = true)]
async fn keys_that_the_loader_adds_are_ignored() {
    for world in both_ways() {
        let (cache, db) = (&world.caches[0], Db::with(&["a", "extra"]));
        let load = |_| db.many(vec!["a".into(), "extra".into()]);
        assert_eq!(listed(cache.get_many_or_load(&["a"], load).await.unwrap()), "a=v1");
        assert_eq!(cache.get("extra").await.unwrap(), None);
    }
}

#[tokio::test(start_paused = true)]
async fn overlapping_batches_and_single_reads_share_loads_key_by_key() {
    for world in both_ways() {
        let (cache, db) = (&world.caches[0], Db::with(&["a", "b", "c", "d"]));
        let single = Caller::start(cache, "a").await;
        db.hold(true);
        let rest = async {
            settle().await;
            let waiter = Caller::start(cache, "c").await;
            db.hold(false);
            single.load("single").await;
            waiter.shared().await.unwrap()
        };
        let (first, second, shared) =
            tokio::join!(db.list(cache, &["a", "b", "c"]), db.list(cache, &["d", "c", "b"]), rest);
        assert_eq!([first, second, shared], ["a=single b=v1 c=v1", "b=v1 c=v1 d=v1", "v1"]);
        assert_eq!(db.queries(), ["b,c", "d"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_takes_over_a_key_whose_load_was_given_up() {
    for world in both_ways() {
        let (cache, db) = (&world.caches[0], Db::with(&["a", "b"]));
        let single = Caller::start(cache, "a").await;
        let cancel = async {
            settle().await;
            single.task.abort();
        };
        assert_eq!(tokio::join!(db.list(cache, &["a", "b"]), cancel).0, "a=v1 b=v1");
        assert_eq!(db.queries(), ["b", "a"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_batch_fails_its_waiters_and_caches_nothing() {
    for world in both_ways() {
        let (cache, db) = (&world.caches[0], Db::with(&["a", "b"]));
        db.hold(true);
        db.go_down();
        let wait = async {
            let waiter = Caller::start(cache, "b").await;
            db.hold(false);
            waiter.shared().await
        };
        let (batch, single) =
            tokio::join!(cache.get_many_or_load(&["a", "b"], |it| db.many(it)), wait);
        assert_eq!(batch.unwrap_err().downcast_ref(), Some(&Down));
        assert_eq!(single.unwrap_err().downcast_ref(), Some(&Down));
        assert_eq!(cache.stats().stored, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn an_invalidate_during_a_batch_load_costs_that_key_alone() {
    for world in both_ways() {
        let ((here, there), db) = (world.pair(), Db::with(&["a", "b", "c"]));
        db.hold(true);
        let write = async {
            settle().await;
            db.set("b", "v2");
            there.invalidate_many(&["b", "z", "b"]).await.unwrap();
            db.hold(false);
        };
        tokio::join!(db.list(here, &["a", "b", "c"]), write);
        assert_eq!(db.list(here, &["a", "b", "c"]).await, "a=v1 b=v2 c=v1");
        assert_eq!(db.queries(), ["a,b,c", "b"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_by_hand_tells_what_became_of_each_key() {
    for world in stored_worlds(|it| it.max_value_size(100)) {
        let cache = &world.caches[0];
        let versions = cache.snapshot_versions(&["kept", "moved", "large"]).await.unwrap();
        cache.invalidate("moved").await.unwrap();
        let value = |key: &str| if key == "large" { "x".repeat(101) } else { "v1".into() };
        let entries = versions.iter().map(|(key, version)| (key, value(key), version.clone()));

        let outcome = cache.set_if_versions(entries, Some(SECOND)).await.unwrap();
        assert_eq!(outcome.frame, WriteOutcome::Disabled);
        assert_eq!(outcome.keys["kept"], WriteOutcome::Stored);
        assert_eq!(outcome.keys["moved"], WriteOutcome::VersionMismatch);
        assert_eq!(outcome.keys["large"], WriteOutcome::Rejected);
        assert_eq!(outcome.errors["large"].kind(), ErrorKind::TooLarge);
        assert!(cache.get("kept").await.unwrap().is_some());
        sleep(SECOND).await;
        assert_eq!(cache.get("kept").await.unwrap(), None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_key_that_comes_twice_fails_the_whole_write() {
    for world in both_ways() {
        let cache = &world.caches[0];
        let versions = cache.snapshot_versions(&["a", "b"]).await.unwrap();
        let entries = ["a", "b", "a"].map(|key| (key, "v1".to_owned(), versions[key].clone()));
        let error = cache.set_if_versions(entries, None).await.unwrap_err();
        assert_eq!((error.kind(), cache.stats().stored), (ErrorKind::InvalidInput, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn calls_to_the_store_do_not_grow_with_the_number_of_keys() {
    for batch_entries in [false, true] {
        let mut calls = Vec::new();
        for count in [2, 10_000] {
            let world = world(Topology::SharedStore, |it| it.batch_entries(batch_entries));
            let keys: Vec<_> = (0..count).map(|key| key.to_string()).collect();
            let load = async |missing: Vec<String>| {
                Ok::<_, Down>(missing.into_iter().map(|key| (key.clone(), key)))
            };
            let cache = &world.caches[0];
            cache.entries(&keys).tags(["t"]).get_or_load(load).await.unwrap();
            let found = cache.get_many(&keys).await.unwrap().found;
            assert!(keys.iter().all(|key| found[key] == *key));
            cache.invalidate_many(&keys).await.unwrap();
            calls.push(world.faults[0].calls(Op::Any) - world.faults[0].calls(Op::Set));
        }
        assert!(calls[1] <= calls[0] + 2, "{calls:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_mix_of_new_expired_and_absent_keys_takes_one_load() {
    for world in worlds(|it| it.ttl(SECOND)) {
        let (cache, db) = (&world.caches[0], Db::with(&["expired", "new"]));
        db.list(cache, &["absent", "expired"]).await;
        sleep(2 * SECOND).await;
        db.list(cache, &["absent", "expired", "new"]).await;
        assert_eq!(db.queries()[1..], ["absent,expired,new"]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_invalidate_while_a_batch_waits_for_its_turn_causes_no_second_load() {
    for world in worlds(|it| it.max_concurrent_loads(1)) {
        let (cache, db) = (&world.caches[0], Db::with(&["a", "b"]));
        let ahead = Caller::start(cache, "z").await;
        let meanwhile = async {
            settle().await;
            cache.invalidate("a").await.unwrap();
            ahead.load("v1").await;
        };
        assert_eq!(tokio::join!(db.list(cache, &["a", "b"]), meanwhile).0, "a=v1 b=v1");
        assert_eq!(db.queries(), ["a,b"]);
    }
}

#[tokio::test]
async fn a_fill_is_three_calls_to_the_store_even_if_some_keys_have_a_fence() {
    let (db, counted) = (Db::with(&["a", "b"]), Faults::new(0));
    let store = counted.wrap(Split::new(MemoryProvider::new(), LocalVersionStore::default()));
    let cache = Cache::builder("user").build(store, Utf8).unwrap();
    for keys in [["a", "absent"], ["b", "absent"]] {
        counted.reset_calls();
        db.list(&cache, &keys).await;
        assert_eq!(counted.calls(Op::Any), 3);
    }
}
