//! Loads inside loaders never wait for each other without a true cycle of keys.

use std::{convert::Infallible, sync::Arc};

use cascache::{Cache, CacheBuilder, Error, ErrorKind, LoadingCache};
use futures_util::future::BoxFuture;
use tokio::{
    sync::{Barrier, OnceCell},
    time::timeout,
};

use crate::{
    fixtures::{Db, SECOND, gives, listed},
    world::{Topology, world, worlds},
};

/// Less than any takeover.
async fn at_once<T>(call: impl Future<Output = T>) -> T {
    timeout(SECOND, call).await.expect("the call waits for a takeover, or for ever")
}

#[tokio::test(start_paused = true)]
async fn two_capped_caches_whose_loaders_read_each_other_both_finish() {
    let capped =
        |name| Cache::<String>::builder(name).max_concurrent_loads(1).in_memory(8).unwrap();
    let (left, right, both_loading) = (capped("left"), capped("right"), Barrier::new(2));
    let page = async |own: &Cache<String>, other: &Cache<String>| {
        let load = async || {
            both_loading.wait().await;
            other.get_or_load("row", gives("v1")).await
        };
        own.get_or_load("page", load).await.unwrap()
    };
    let pages = at_once(async { tokio::join!(page(&left, &right), page(&right, &left)) }).await;
    assert_eq!([pages.0, pages.1], ["v1"; 2]);
}

#[tokio::test(start_paused = true)]
async fn a_load_inside_another_caches_loader_still_waits_its_turn() {
    let rows: Cache<String> = Cache::builder("row").max_concurrent_loads(1).in_memory(8).unwrap();
    let pages: Cache<String> = Cache::builder("page").max_concurrent_loads(8).in_memory(8).unwrap();
    let db = Db::with(&["a", "b"]);
    db.hold(true);
    let page =
        |key| pages.get_or_load_optional(key, || rows.get_or_load_optional(key, || db.one(key)));
    timeout(SECOND, async { tokio::join!(page("a"), page("b")) }).await.unwrap_err();
    assert_eq!(db.queries(), ["a"]);
}

/// A cache whose loader gives `parent` a value of its own, and any other key that of `needs(key)`.
fn family(cache: &Cache<String>, needs: fn(&str) -> &str) -> LoadingCache<String> {
    let itself = Arc::new(OnceCell::<LoadingCache<String>>::new());
    let inside = Arc::clone(&itself);
    let loading = cache.with_loader(move |key: String| {
        let cache = inside.get().unwrap().clone();
        async move {
            match &*key {
                "parent" => Ok(Some("v1".to_owned())),
                key => cache.get(needs(key)).await,
            }
        }
    });
    itself.set(loading.clone()).unwrap();
    loading
}

#[tokio::test(start_paused = true)]
async fn one_key_of_a_batch_can_read_another() {
    for shares_across in [false, true] {
        let across = |it: CacheBuilder<_>| match shares_across {
            true => it.share_across_replicas(5 * SECOND),
            false => it,
        };
        for world in worlds(across) {
            let family = family(&world.caches[0], |_| "parent");
            let found = at_once(family.get_many(&["child", "parent"])).await.unwrap();
            assert_eq!(listed(found), "child=v1 parent=v1");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_batch_closure_can_read_one_of_its_own_keys_but_not_all() {
    let world = world(Topology::InMemory, |it| it);
    let cache = &world.caches[0];
    let load = async |keys: Vec<String>| {
        let parent = cache.get_or_load("parent", gives("v1")).await?;
        Ok::<_, Error>(keys.into_iter().map(move |key| (key, parent.clone())))
    };
    let found = at_once(cache.get_many_or_load(&["child", "parent"], load)).await.unwrap();
    assert_eq!(listed(found), "child=v1 parent=v1");

    let db = Db::with(&["a", "b"]);
    let (db, again) = (&db, ["a", "b"]);
    let all = |_| cache.get_many_or_load(&again, |keys| db.many(keys));
    let error = at_once(cache.get_many_or_load(&again, all)).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Cycle);
}

#[tokio::test(start_paused = true)]
async fn keys_of_a_batch_that_need_each_other_are_a_cycle() {
    let world = world(Topology::InMemory, |it| it);
    let family = family(&world.caches[0], |key| if key == "a" { "b" } else { "a" });
    let error = at_once(family.get_many(&["a", "b", "parent"])).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Cycle);
}

#[tokio::test(start_paused = true)]
async fn two_batches_that_each_read_a_key_of_the_other_both_finish() {
    for world in worlds(|it| it) {
        let (cache, both_loading) = (&world.caches[0], &Barrier::new(2));
        let batch = async |keys: [&str; 2], needs: &'static str| {
            let load = async |keys: Vec<String>| {
                both_loading.wait().await;
                let value = cache.get_or_load(needs, gives("v1")).await?;
                Ok::<_, Error>(keys.into_iter().map(move |key| (key, value.clone())))
            };
            listed(cache.get_many_or_load(&keys, load).await.unwrap())
        };
        let both = async { tokio::join!(batch(["a", "d"], "b"), batch(["b", "c"], "d")) };
        assert_eq!(at_once(both).await, ("a=v1 d=v1".into(), "b=v1 c=v1".into()));
    }
}

fn chain(cache: &Cache<String>, depth: u32) -> BoxFuture<'_, Result<String, Error>> {
    Box::pin(async move {
        match depth {
            0 => cache.get_or_load("0", async || Ok::<_, Infallible>("v1".into())).await,
            _ => cache.get_or_load(&depth.to_string(), || chain(cache, depth - 1)).await,
        }
    })
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn loads_nest_200_deep_on_a_worker() {
    for topology in [Topology::InMemory, Topology::CheckedNear] {
        let options =
            |it: CacheBuilder<_>| it.load_timeout(600 * SECOND).share_across_replicas(SECOND);
        let cache = world(topology, options).caches.remove(0);
        let deep = tokio::spawn(async move { chain(&cache, 200).await });
        assert_eq!(deep.await.unwrap().unwrap(), "v1");
    }
}
