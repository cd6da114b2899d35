//! `Source`, `Subscription` and `Subscriber`, implemented as a crate outside the project would.
//!
//! `cargo xtask compat api` also runs this file alone on each release that has these traits. So it
//! may use only what the first of them has, and no path from `crate`.

use std::{
    future::ready,
    io,
    sync::{Arc, Mutex, Weak},
};

use cascache::{
    Cache, Error,
    core::{
        BoxFuture, Namespace, Timestamp,
        source::{Changes, Source, Subscriber, Subscription},
    },
    event::EventKind,
    sql::{SqlSource, sqlx::sqlite::SqlitePoolOptions},
};

/// A source that the test operates by hand.
#[derive(Clone, Default)]
struct Switchboard(Arc<Mutex<Switches>>);

#[derive(Default)]
struct Switches {
    cache: Option<Weak<dyn Subscriber>>,
    is_behind: bool,
    /// The key or tag that a writer holds.
    held: Option<&'static str>,
    loaders: usize,
}

impl Switchboard {
    fn with_cache() -> (Self, Cache<String>) {
        let source = Self::default();
        let cache = Cache::builder("user").source(&source).in_memory(100).unwrap();
        (source, cache)
    }

    fn subscriber(&self) -> Arc<dyn Subscriber> {
        self.0.lock().unwrap().cache.as_ref().and_then(Weak::upgrade).unwrap()
    }
}

impl Source for Switchboard {
    fn subscribe(&self, cache: Weak<dyn Subscriber>) -> Result<Box<dyn Subscription>, Error> {
        self.0.lock().unwrap().cache = Some(cache);
        Ok(Box::new(self.clone()))
    }
}

impl Subscription for Switchboard {
    fn is_current(&self) -> BoxFuture<'_, bool> {
        Box::pin(ready(!self.0.lock().unwrap().is_behind))
    }

    fn probe<'a>(
        &'a self,
        keys: &'a [&'a str],
        tags: &'a [&'a str],
    ) -> BoxFuture<'a, Result<bool, Error>> {
        let held = self.0.lock().unwrap().held;
        Box::pin(ready(Ok(keys.iter().chain(tags).all(|&name| Some(name) != held))))
    }

    fn loader_added(&self) {
        self.0.lock().unwrap().loaders += 1;
    }
}

/// What a load of `key`, tagged with the key and `!`, returns while the database holds `row`.
async fn load(cache: &Cache<String>, key: &str, row: &str) -> String {
    let query = || ready(io::Result::Ok(row.to_owned()));
    cache.entry(key).tags([format!("{key}!")]).get_or_load(query).await.unwrap()
}

#[tokio::test]
async fn an_outside_source_invalidates_keys_tags_and_everything() {
    let (source, cache) = Switchboard::with_cache();
    let keys = ["a", "b", "c"];
    for key in keys {
        load(&cache, key, "old").await;
    }
    let mut changes = Changes::default();
    changes.add_key("a".into());
    changes.add_tag("b!".into());
    source.subscriber().invalidate(&changes).await.unwrap();
    assert_eq!(Vec::from_iter(cache.get_many(&keys).await.unwrap().found.into_keys()), ["c"]);

    source.subscriber().invalidate(&Changes::everything()).await.unwrap();
    assert_eq!(cache.get("c").await.unwrap(), None);
}

#[tokio::test]
async fn an_outside_source_that_is_behind_stops_the_hits_that_it_has_not_promised() {
    let (source, cache) = Switchboard::with_cache();
    load(&cache, "a", "old").await;
    source.0.lock().unwrap().is_behind = true;
    source.subscriber().serve_until(Timestamp::MAX);
    assert_eq!(load(&cache, "a", "new").await, "old");

    source.subscriber().serve_until(Timestamp::ZERO);
    assert_eq!(cache.get("a").await.unwrap(), None);
    assert_eq!(load(&cache, "a", "new").await, "new");
}

#[tokio::test]
async fn an_outside_source_holds_back_the_fills_of_a_key_or_a_tag() {
    for (held, stored) in [("a", None), ("a!", None), ("b", Some("old"))] {
        let (source, cache) = Switchboard::with_cache();
        source.0.lock().unwrap().held = Some(held);
        assert_eq!(load(&cache, "a", "old").await, "old");
        assert_eq!(cache.get("a").await.unwrap().as_deref(), stored, "{held} is held");
    }
}

#[tokio::test]
async fn an_outside_source_hears_of_a_layer() {
    let (source, cache) = Switchboard::with_cache();
    let lower = Cache::<String>::builder("row").in_memory(100).unwrap();
    let _stack =
        cache.with_loader(lower.with_loader(async |key: String| io::Result::Ok(Some(key))));
    assert_eq!(source.0.lock().unwrap().loaders, 1);
    let layers = source.subscriber().layers();
    assert_eq!(Vec::from_iter(layers.iter().map(|layer| layer.namespace().name())), ["row"]);
}

/// A subscriber that is no cache, and lists what it is told.
struct Listener {
    namespace: Namespace,
    heard: Mutex<Vec<String>>,
}

impl Subscriber for Listener {
    fn namespace(&self) -> &Namespace {
        &self.namespace
    }

    fn shares_fences(&self) -> bool {
        false
    }

    fn layers(&self) -> Vec<Arc<dyn Subscriber>> {
        Vec::new()
    }

    fn has_loader_store(&self) -> bool {
        false
    }

    fn is_closed(&self) -> bool {
        false
    }

    fn now(&self) -> Timestamp {
        Timestamp::ZERO
    }

    fn serve_until(&self, _: Timestamp) {}

    fn invalidate<'a>(&'a self, changes: &'a Changes) -> BoxFuture<'a, Result<(), Error>> {
        self.heard.lock().unwrap().extend(changes.keys().chain(changes.tags()).map(String::from));
        Box::pin(ready(Ok(())))
    }

    fn emit(&self, _: EventKind) {}
}

#[tokio::test]
async fn an_outside_subscriber_is_told_of_a_commit() {
    let folder = tempfile::tempdir().unwrap();
    let url = format!("sqlite://{}/service.db?mode=rwc", folder.path().display());
    let pool = SqlitePoolOptions::new().connect(&url).await.unwrap();
    let source = SqlSource::open(pool.clone()).await.unwrap();
    let namespace = Namespace::new("user").unwrap();
    let listener = Arc::new(Listener { namespace, heard: Mutex::default() });
    let subscription = source.subscribe(Arc::downgrade(&listener) as Weak<Listener>).unwrap();
    source.sync().await.unwrap();
    assert!(subscription.is_current().await);
    assert!(subscription.probe(&["7"], &["org"]).await.unwrap());

    let mut transaction = pool.begin().await.unwrap();
    source.invalidate(&mut transaction, "user", "7").await.unwrap();
    source.invalidate_tag(&mut transaction, "user", "org").await.unwrap();
    assert!(source.commit(transaction).await.unwrap().is_strict());
    assert_eq!(listener.heard.lock().unwrap()[..2], ["7", "org"]);
}
