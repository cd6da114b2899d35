//! Loaders that keep values of their own, or wrap a cache that does.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex},
};

use cascache::{BoxError, Cache, CacheBuilder, ErrorKind, Loader, LoadingCache};
use cascache_testkit::TokioClock;
use tokio::time::sleep;

use crate::fixtures::{Db, Down, Events, SECOND, listed};

fn builder(name: &str) -> CacheBuilder<String> {
    Cache::builder(name).clock(TokioClock::new())
}

/// A user's own store in front of a table.
#[derive(Default)]
struct Shelf {
    db: Db,
    values: Mutex<HashMap<String, String>>,
    is_down: Mutex<bool>,
}

impl Shelf {
    fn change(&self, change: impl FnOnce(&mut HashMap<String, String>)) -> Result<(), BoxError> {
        if *self.is_down.lock().unwrap() {
            return Err(Down.into());
        }
        change(&mut self.values.lock().unwrap());
        Ok(())
    }
}

impl Loader<String> for Shelf {
    async fn load(&self, key: &str) -> Result<Option<String>, BoxError> {
        let row = self.db.one(key).await?.unwrap();
        Ok(Some(self.values.lock().unwrap().entry(key.into()).or_insert(row).clone()))
    }

    async fn on_put(&self, key: &str, value: &String) -> Result<(), BoxError> {
        self.change(|values| _ = values.insert(key.into(), value.clone()))
    }

    async fn on_invalidate(&self, keys: &[String]) -> Result<(), BoxError> {
        self.change(|values| values.retain(|key, _| !keys.contains(key)))
    }

    async fn on_clear(&self) -> Result<(), BoxError> {
        self.change(HashMap::clear)
    }
}

/// A stack of two caches on a shelf, in which every layer has `a`.
async fn shelved() -> (LoadingCache<String>, Arc<Shelf>) {
    let shelf = Arc::new(Shelf { db: Db::with(&["a"]), ..Shelf::default() });
    let lower = builder("lower").in_memory(8).unwrap().with_loader(Arc::clone(&shelf));
    let top = builder("top").in_memory(8).unwrap().with_loader(lower);
    top.entry("a").tags(["t"]).get().await.unwrap();
    shelf.db.set("a", "v2");
    (top, shelf)
}

#[tokio::test(start_paused = true)]
async fn every_invalidation_reaches_a_loaders_own_store() {
    for way in 0..3 {
        let (top, _) = shelved().await;
        match way {
            0 => top.cache().invalidate("a").await,
            1 => top.invalidate_tag("t").await,
            _ => top.clear().await,
        }
        .unwrap();
        assert_eq!(top.get("a").await.unwrap().unwrap(), "v2");
    }
}

#[tokio::test(start_paused = true)]
async fn put_writes_through_to_it() {
    let (top, shelf) = shelved().await;
    top.put("a", "v3".into()).await.unwrap();
    assert_eq!(shelf.values.lock().unwrap()["a"], "v3");
    assert_eq!(top.cache().get("a").await.unwrap().unwrap(), "v3");
}

#[tokio::test(start_paused = true)]
async fn a_write_that_it_refuses_is_retried_as_an_invalidation() {
    for puts in [false, true] {
        let (top, shelf) = shelved().await;
        *shelf.is_down.lock().unwrap() = true;
        let failed = match puts {
            true => top.put("a", "v2".into()).await.unwrap_err(),
            false => top.invalidate("a").await.unwrap_err(),
        };
        assert_eq!((failed.kind(), failed.downcast_ref()), (ErrorKind::Store, Some(&Down)));
        top.get("a").await.unwrap();

        *shelf.is_down.lock().unwrap() = false;
        sleep(SECOND).await;
        assert_eq!(top.get("a").await.unwrap().unwrap(), "v2");
    }
}

#[tokio::test]
async fn a_cache_does_not_keep_its_loader_alive() {
    let (cache, shelf) = (builder("top").in_memory(8).unwrap(), Arc::new(Shelf::default()));
    drop(cache.with_loader(Arc::clone(&shelf)));
    assert_eq!(Arc::strong_count(&shelf), 1);
}

/// Changes the values of the cache that it wraps.
struct Loud {
    lower: LoadingCache<String>,
    is_declared: bool,
}

impl Loader<String> for Loud {
    async fn load(&self, key: &str) -> Result<Option<String>, BoxError> {
        Ok(self.lower.get(key).await?.map(|value| value.to_uppercase()))
    }

    fn as_layer(&self) -> Option<&LoadingCache<String>> {
        self.is_declared.then_some(&self.lower)
    }
}

fn loud(db: &Db, events: &Events, is_declared: bool) -> LoadingCache<String> {
    let lower = db.behind(&builder("lower").ttl(10 * SECOND).in_memory(8).unwrap());
    let top = builder("top").hooks(events.clone()).in_memory(8).unwrap();
    top.with_loader(Loud { lower, is_declared })
}

#[tokio::test(start_paused = true)]
async fn a_wrapper_around_a_loading_cache_stays_a_layer() {
    let (db, events) = (Db::with(&["a", "b"]), Events::default());
    let top = loud(&db, &events, true);
    let read = async || listed(top.entries(&["a", "b"]).tags(["t"]).get().await.unwrap());
    assert_eq!(read().await, "a=V1 b=V1");
    db.set("a", "v2");
    top.invalidate("a").await.unwrap();
    assert_eq!(read().await, "a=V2 b=V1");
    db.set("b", "v2");
    top.invalidate_tag("t").await.unwrap();
    assert_eq!(read().await, "a=V2 b=V2");

    assert!(top.cache().get("a").await.unwrap().is_some());
    sleep(10 * SECOND).await;
    assert_eq!(top.cache().get("a").await.unwrap(), None);
    assert!(!events.take().contains(&"warning".into()));
}

#[tokio::test(start_paused = true)]
async fn a_wrapper_that_does_not_say_so_is_warned_of() {
    let events = Events::default();
    loud(&Db::with(&["a"]), &events, false).get("a").await.unwrap();
    events.saw("warning");
}

/// Forwards the writes, and declares nothing.
struct Forwarding(LoadingCache<String>);

impl Loader<String> for Forwarding {
    async fn load(&self, key: &str) -> Result<Option<String>, BoxError> {
        cascache::untracked(self.0.load(key)).await
    }

    async fn on_invalidate(&self, keys: &[String]) -> Result<(), BoxError> {
        self.0.on_invalidate(keys).await
    }

    async fn on_invalidate_tag(&self, tag: &str) -> Result<(), BoxError> {
        self.0.on_invalidate_tag(tag).await
    }
}

#[tokio::test(start_paused = true)]
async fn a_wrapper_may_forward_the_writes_instead() {
    let db = Db::with(&["a"]);
    let lower = db.behind(&builder("lower").in_memory(8).unwrap());
    let top = builder("top").in_memory(8).unwrap().with_loader(Forwarding(lower));
    let read = async || top.entry("a").tags(["t"]).get().await.unwrap().unwrap();
    read().await;
    db.set("a", "v2");
    top.invalidate("a").await.unwrap();
    assert_eq!(read().await, "v2");
    db.set("a", "v3");
    top.invalidate_tag("t").await.unwrap();
    assert_eq!(read().await, "v3");
}

#[tokio::test(start_paused = true)]
async fn a_layer_keeps_a_copy_of_a_derived_entry_only_if_it_can_check_the_inputs() {
    for declares in [false, true] {
        let (db, users) = (Db::with(&["a"]), builder("user").in_memory(8).unwrap());
        let rows = db.behind(&users);
        let lower = builder("page").derives_from(&users).in_memory(8).unwrap();
        let lower = lower.with_loader(move |key: String| {
            let rows = rows.clone();
            async move { rows.get(&key).await }
        });
        let top = if declares { builder("page").derives_from(&users) } else { builder("page") };
        let top = top.in_memory(8).unwrap().with_loader(lower);
        top.get("a").await.unwrap();
        assert_eq!(top.cache().get("a").await.unwrap().is_some(), declares);
        db.set("a", "v2");
        users.invalidate("a").await.unwrap();
        assert_eq!(top.get("a").await.unwrap().unwrap(), "v2");
    }
}
