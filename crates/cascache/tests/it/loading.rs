//! A cache with its own loader.

use std::collections::HashMap;

use cascache::{BatchLoader, BoxError, Loader, LoadingCache, Origin, WriteOutcome};
use tokio::time::{sleep, timeout};

use crate::{
    fixtures::{Caller, Db, Down, SECOND, listed, settle},
    world::{Topology, world, worlds},
};

async fn fetch(cache: &LoadingCache<String>, key: &str) -> (String, Origin) {
    let fetched = cache.entry(key).fetch().await.unwrap();
    (fetched.value.unwrap(), fetched.origin)
}

impl Loader<String> for Db {
    async fn load(&self, key: &str) -> Result<Option<String>, BoxError> {
        Ok(self.one(key).await?)
    }

    async fn load_many(&self, keys: &[String]) -> Result<HashMap<String, String>, BoxError> {
        Ok(self.many(keys.to_vec()).await?.into_iter().collect())
    }
}

#[tokio::test(start_paused = true)]
async fn a_type_a_closure_and_a_batch_closure_are_loaders() {
    let world = world(Topology::InMemory, |it| it);
    let (cache, db) = (&world.caches[0], Db::with(&["a", "b", "c"]));
    let source = db.clone();
    let batch = BatchLoader::new(move |keys| {
        let source = source.clone();
        async move { source.many(keys).await }
    });
    for loading in [cache.with_loader(db.clone()), cache.with_loader(batch), db.behind(cache)] {
        assert_eq!(loading.get("a").await.unwrap().unwrap(), "v1");
        assert_eq!(listed(loading.get_many(&["a", "b", "x"]).await.unwrap()), "a=v1 b=v1");
        loading.clear().await.unwrap();
    }
    assert_eq!(db.queries(), ["a", "b,x", "a", "b,x", "a", "b", "x"]);

    db.go_down();
    assert_eq!(db.behind(cache).get("a").await.unwrap_err().downcast_ref(), Some(&Down));
}

#[tokio::test(start_paused = true)]
async fn a_load_outlives_an_impatient_caller() {
    for world in worlds(|it| it) {
        let db = Db::with(&["a"]);
        let cache = db.behind(&world.caches[0]);
        db.hold(true);
        timeout(SECOND, cache.get("a")).await.unwrap_err();
        db.hold(false);
        settle().await;
        assert_eq!(fetch(&cache, "a").await, ("v1".into(), Origin::Fresh));
        assert_eq!(db.queries(), ["a"]);
    }
}

#[tokio::test(start_paused = true)]
async fn aged_and_early_refreshes_keep_no_caller_waiting() {
    for (age, origin) in [(SECOND * 39 / 10, Origin::Fresh), (5 * SECOND, Origin::Aged)] {
        for world in
            worlds(|it| it.ttl(4 * SECOND).refresh_early(SECOND * 3).serve_stale(4 * SECOND))
        {
            let db = Db::with(&["a"]);
            let cache = db.behind(&world.caches[0]);
            cache.get("a").await.unwrap();
            sleep(age).await;
            db.set("a", "v2");
            db.hold(true);
            for _ in 0..10 {
                assert_eq!(fetch(&cache, "a").await, ("v1".into(), origin));
                settle().await;
            }
            db.hold(false);
            settle().await;
            assert_eq!(fetch(&cache, "a").await, ("v2".into(), Origin::Fresh));
            assert_eq!(db.queries(), ["a", "a"]);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_background_refresh_that_ends_after_an_invalidate_is_refused() {
    for world in worlds(|it| it.ttl(2 * SECOND).serve_stale(60 * SECOND)) {
        let ((here, there), db) = (world.pair(), Db::with(&["a"]));
        let cache = db.behind(here);
        cache.get("a").await.unwrap();
        sleep(2 * SECOND).await;
        db.hold(true);
        cache.get("a").await.unwrap();
        settle().await;

        db.set("a", "v2");
        there.invalidate("a").await.unwrap();
        db.hold(false);
        settle().await;
        assert_eq!(cache.stats().refused_writes, 1);
        assert_eq!(fetch(&cache, "a").await, ("v2".into(), Origin::Loaded));
    }
}

#[tokio::test(start_paused = true)]
async fn close_waits_for_the_loads_in_the_background() {
    for world in worlds(|it| it) {
        let db = Db::with(&["a"]);
        let cache = db.behind(&world.caches[0]);
        db.hold(true);
        timeout(SECOND, cache.get("a")).await.unwrap_err();
        timeout(SECOND, cache.close()).await.unwrap_err();
        db.hold(false);
        cache.close().await.unwrap();
        assert_eq!((cache.stats().stored, cache.stats().loads_in_flight), (1, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn put_fences_off_the_loads_in_flight() {
    for world in worlds(|it| it) {
        let cache = &world.caches[0];
        let slow = Caller::start(cache, "a").await;
        assert_eq!(cache.put("a", "v2".into()).await.unwrap(), WriteOutcome::Stored);
        slow.load("v1").await;
        assert_eq!(cache.get("a").await.unwrap().unwrap(), "v2");
    }
}
