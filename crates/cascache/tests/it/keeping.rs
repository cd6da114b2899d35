//! A load that nobody invalidated is kept, for as long as its TTL says.

use std::time::Duration;

use cascache::{
    Cache, Clock, LocalVersionStore, ReadSeeding, Split, WriteSeeding, codec::Utf8, core::Timestamp,
};
use cascache_redis::RedisStore;
use cascache_servers::Redis;
use cascache_testkit::{ManualClock, MemoryProvider, Op, When};
use tokio::time::sleep;

use crate::{
    fixtures::{Caller, Db, SECOND, fill, gives, listed, settle},
    world::{LEASE, Topology, World, world, worlds},
};

#[tokio::test(start_paused = true)]
async fn a_refresh_is_stored_though_the_old_entry_expires_under_it() {
    // The old entry's fences end with it, and not with a reservation's two minutes.
    for world in worlds(|it| it.ttl(200 * SECOND).serve_stale(5 * SECOND)) {
        let cache = &world.caches[0];
        cache.entry("a").tags(["t"]).get_or_load(gives("v1")).await.unwrap();
        sleep(201 * SECOND).await;
        let refresh = Caller::start(cache, "a").await;
        sleep(10 * SECOND).await;
        cache.get("another key").await.unwrap();
        refresh.load("v2").await;
        assert_eq!(cache.get("a").await.unwrap().unwrap(), "v2");
    }
}

#[tokio::test(start_paused = true)]
async fn a_load_is_stored_though_it_began_under_a_reservation_that_was_about_to_end() {
    let world = world(Topology::SharedStore, |it| it.reservation_ttl(10 * SECOND));
    let cache = &world.caches[0];
    cache.snapshot_version("a").await.unwrap();
    sleep(9 * SECOND).await;
    let load = Caller::start(cache, "a").await;
    sleep(3 * SECOND).await;
    load.load("v1").await;
    assert_eq!(cache.get("a").await.unwrap().unwrap(), "v1");
}

/// On Redis, since a `Split` extends all the fences of a call alike.
#[tokio::test]
async fn the_tags_of_singles_outlive_a_short_batch_entry() {
    let redis = Redis::start();
    let store = RedisStore::builder(redis.url()).timeout(30 * SECOND).connect().await.unwrap();
    let builder = Cache::builder("user").batch_entries(true).batch_ttl(SECOND).ttl(3600 * SECOND);
    let cache = builder.seed_on_batch_write(WriteSeeding::Fast).build(store, Utf8).unwrap();
    let db = Db::with(&["a", "b"]);
    cache.entries(&["a", "b"]).tags(["t"]).get_or_load(|keys| db.many(keys)).await.unwrap();
    let lasts: u64 = redis.command(&["TTL", "cas:4:user#t"]).text().parse().unwrap();
    assert!(lasts > 3000, "{lasts} s");
}

#[tokio::test(start_paused = true)]
async fn a_batch_entry_does_not_replace_a_newer_single() {
    let world = world(Topology::SharedStore, |it| {
        it.batch_entries(true).seed_on_batch_read(ReadSeeding::All)
    });
    let cache = &world.caches[0];
    Db::with(&["a", "b"]).list(cache, &["a", "b"]).await;
    let version = cache.snapshot_version("a").await.unwrap();
    cache.set_if_version("a", "v2".into(), version).await.unwrap();
    assert_eq!(listed(cache.get_many(&["a", "b"]).await.unwrap().found), "a=v2 b=v1");
    assert_eq!(cache.get("a").await.unwrap().unwrap(), "v2");
}

#[tokio::test(start_paused = true)]
async fn healing_leaves_a_good_value_that_has_replaced_the_corrupt_one() {
    let world = world(Topology::SharedStore, |it| it);
    let (here, there) = world.pair();
    world.providers[0].insert("cas:4:user:a", "garbage");
    let mut delete = world.faults[0].pause(Op::Delete, When::Before);
    let replace = async {
        delete.reached().await;
        fill(there, "a", "v1").await;
        delete.release();
    };
    assert_eq!(tokio::join!(here.get("a"), replace).0.unwrap(), None);
    assert_eq!(here.get("a").await.unwrap().unwrap(), "v1");
}

#[tokio::test(start_paused = true)]
async fn put_keeps_the_entry_in_its_groups() {
    for world in worlds(|it| it) {
        let (here, there) = world.pair();
        here.entry("a").tags(["t"]).get_or_load(gives("v1")).await.unwrap();
        here.put("a", "v2".into()).await.unwrap();
        assert_eq!(here.get("a").await.unwrap().unwrap(), "v2");
        there.invalidate_tag("t").await.unwrap();
        assert_eq!(here.get("a").await.unwrap(), None);
    }
}

fn step_back(clock: &ManualClock, by: Duration) {
    let wall = clock.now().wall().since(Timestamp::ZERO);
    clock.set_wall(Timestamp::ZERO.after(wall - by));
}

#[tokio::test(start_paused = true)]
async fn a_wall_clock_that_steps_back_lengthens_no_ttl() {
    for topology in [Topology::InMemory, Topology::LocalSplit, Topology::CheckedNear] {
        let clock = ManualClock::new();
        let world = World::new(topology, 0, clock.clone(), |it| it.ttl(60 * SECOND));
        let cache = &world.caches[0];
        fill(cache, "a", "v1").await;
        step_back(&clock, 3600 * SECOND);
        fill(cache, "b", "v1").await;
        clock.advance(60 * SECOND - LEASE);
        assert_eq!(cache.get_many(&["a", "b"]).await.unwrap().found.len(), 2, "{topology:?}");
        clock.advance(LEASE);
        assert_eq!(cache.get_many(&["a", "b"]).await.unwrap().found.len(), 0, "{topology:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_layer_in_memory_keeps_its_copies_after_the_wall_clock_has_stepped_back() {
    let clock = ManualClock::new();
    let builder = || Cache::<String>::builder("user").clock(clock.clone()).ttl(60 * SECOND);
    let store = Split::new(MemoryProvider::new(), LocalVersionStore::default());
    let lower = Db::with(&["a", "b"]).behind(&builder().build(store, Utf8).unwrap());
    let top = builder().in_memory(8).unwrap().with_loader(lower);
    top.get("a").await.unwrap();
    step_back(&clock, 3600 * SECOND);
    top.get("b").await.unwrap();
    settle().await;
    assert_eq!(top.cache().get("b").await.unwrap().unwrap(), "v1");
}

#[tokio::test(start_paused = true)]
async fn near_caches_keep_two_schemas_from_evicting_each_other() {
    let store = Split::new(MemoryProvider::new(), LocalVersionStore::default());
    let side = |schema| {
        Cache::<String>::builder("user").schema(schema).near_cache(8).build(store.clone(), Utf8)
    };
    let (sides, db) = ([side(1).unwrap(), side(2).unwrap()], Db::with(&["a"]));
    for read in 0..100 {
        db.read(&sides[read % 2], "a").await;
    }
    assert_eq!(db.queries().len(), 2);
}
