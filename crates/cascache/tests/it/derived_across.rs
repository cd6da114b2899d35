//! Values that are built from those of another cache.

use std::time::Duration;

use cascache::{
    Cache, CacheBuilder, Error, ErrorKind, LocalVersionStore, Split,
    codec::Utf8,
    core::{Fence, Reserved, VersionStore},
    untracked,
};
use cascache_testkit::{MemoryProvider, Op, TokioClock};
use tokio::time::sleep;

use crate::{
    fixtures::{Db, Down, Events, SECOND, fill},
    world::{Topology, world, worlds},
};

fn builder(name: &str) -> CacheBuilder<String> {
    Cache::builder(name).clock(TokioClock::new())
}

async fn page(pages: &Cache<String>, users: &Cache<String>, db: &Db) -> String {
    pages.get_or_load("page", async || db.read(users, "a").await.ok_or(Down)).await.unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_page_in_memory_or_in_another_store_ends_with_a_row_of_any_topology() {
    for world in worlds(|it| it) {
        let (here, there) = world.pair();
        let store = Split::new(MemoryProvider::new(), LocalVersionStore::default());
        let all = [
            builder("page").derives_from(here).in_memory(8),
            builder("page").derives_from(here).build(store, Utf8),
        ];
        for (pages, db) in all.into_iter().map(|it| (it.unwrap(), Db::with(&["a"]))) {
            // It names only the pages, and inherits the row through them.
            let sites = builder("site").derives_from(&pages).in_memory(8).unwrap();
            let site =
                || sites.get_or_load("site", async || Ok::<_, Down>(page(&pages, here, &db).await));
            assert_eq!(site().await.unwrap(), "v1");
            assert!(sites.get("site").await.unwrap().is_some());
            db.set("a", "v2");
            there.clear().await.unwrap();
            assert_eq!(site().await.unwrap(), "v2");
            there.invalidate("a").await.unwrap();
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_hit_asks_the_store_only_for_inputs_that_no_lease_covers() {
    let world = world(Topology::LeasedNear, |it| it);
    sleep(SECOND).await;
    // The last replica has no near cache, and so no lease.
    for (replica, asks) in [(0, false), (2, true)] {
        let (users, faults) = (&world.caches[replica], &world.faults[replica]);
        let pages = builder("page").derives_from(users).in_memory(8).unwrap();
        page(&pages, users, &Db::with(&["a"])).await;
        faults.reset_calls();
        assert!(pages.get("page").await.unwrap().is_some());
        assert_eq!(faults.calls(Op::Read), u64::from(asks));
        assert_eq!(pages.get_now("page").is_none(), asks);
    }
}

#[tokio::test(start_paused = true)]
async fn a_page_is_a_miss_while_its_row_cannot_be_checked() {
    let world = world(Topology::SharedStore, |it| it);
    let pages = builder("page").derives_from(&world.caches[0]).in_memory(8).unwrap();
    page(&pages, &world.caches[0], &Db::with(&["a"])).await;
    world.cut_off();
    assert_eq!(pages.get("page").await.unwrap(), None);
    assert_eq!(pages.stats().store_errors, 1);
    world.heal();
    assert!(pages.get("page").await.unwrap().is_some());
}

#[tokio::test]
async fn a_replica_that_lacks_the_declaration_misses() {
    let store = Split::new(MemoryProvider::new(), LocalVersionStore::default());
    let users = builder("user").build(store.clone(), Utf8).unwrap();
    let pages = builder("page").derives_from(&users).build(store.clone(), Utf8).unwrap();
    page(&pages, &users, &Db::with(&["a"])).await;
    assert_eq!(builder("page").build(store, Utf8).unwrap().get("page").await.unwrap(), None);
}

#[tokio::test]
async fn reading_a_cache_that_was_not_declared_warns_once() {
    let (events, db) = (Events::default(), Db::with(&["a"]));
    let users = builder("user").in_memory(8).unwrap();
    let pages = builder("page").hooks(events.clone()).in_memory(8).unwrap();
    fill(&users, "b", "v1").await;
    pages.get_or_load_optional("free", || untracked(users.get("b"))).await.unwrap();
    assert!(!events.take().contains(&"warning".into()));
    for _ in 0..3 {
        page(&pages, &users, &db).await;
        pages.clear().await.unwrap();
    }
    assert_eq!(events.take().iter().filter(|it| *it == "warning").count(), 1);
}

/// Fences that claim to be shared.
struct Shared(LocalVersionStore);

impl VersionStore for Shared {
    async fn read(&self, keys: &[&str]) -> Result<Vec<Option<Fence>>, Error> {
        self.0.read(keys).await
    }

    async fn reserve(&self, keys: &[&str], ttl: Duration) -> Result<Vec<Reserved>, Error> {
        self.0.reserve(keys, ttl).await
    }

    async fn extend(&self, keys: &[&str], ttl: Duration) -> Result<(), Error> {
        self.0.extend(keys, ttl).await
    }

    async fn delete(&self, keys: &[&str]) -> Result<(), Error> {
        self.0.delete(keys).await
    }
}

#[tokio::test]
async fn inputs_that_could_not_be_checked_are_refused_at_build() {
    let local = || builder("user").in_memory(8).unwrap();
    let store = Split::new(MemoryProvider::new(), Shared(LocalVersionStore::default()));
    let refused = [
        (builder("page").derives_from(&local()).build(store, Utf8), "other replicas cannot see"),
        (
            builder("page").derives_from(&local()).derives_from(&local()).in_memory(8),
            "two are called",
        ),
        (builder("user").derives_from(&local()).in_memory(8), "two are called"),
    ];
    for (built, cause) in refused {
        let error = built.unwrap_err();
        assert!(error.kind() == ErrorKind::Config && error.message().contains(cause), "{error}");
    }
}
