//! Whole caches, on either database.

use std::time::{Duration, Instant};

use cascache::{Cache, LocalVersionStore, Split, Store, codec::Json};
use cascache_testkit::Checker;

use crate::fixture::{Fixture, HOUR, MINUTE};

pub(crate) async fn until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !holds().await {
        assert!(start.elapsed() < 2 * MINUTE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

pub(crate) fn cache(store: impl Store) -> Cache<String> {
    Cache::builder("user").negative_ttl(HOUR).build(store, Json).unwrap()
}

pub(crate) async fn replicas_serve_nothing_stale(db: impl Fixture) {
    let replicas = [cache(db.open().await.store()), cache(db.open().await.store())];
    let report = Checker::new(1).reads(2000).run_caches(&replicas).await;
    report.assert_clean();
    assert_eq!(report.first_error, None);
}

pub(crate) async fn local_fences_over_the_table_are_warned_of(db: impl Fixture) {
    let backend = db.open().await;
    assert_eq!(backend.store().warning(), None);
    assert!(Split::new(backend.provider(), LocalVersionStore::default()).warning().is_some());
}

pub(crate) async fn keys_that_a_collation_would_merge_stay_apart(db: impl Fixture) {
    let users = cache(db.open().await.store());
    let keys = ["a", "A", "a ", "á"];
    for key in keys {
        users.put(key, key.into()).await.unwrap();
    }
    users.invalidate("a").await.unwrap();
    for key in keys {
        assert_eq!(users.get(key).await.unwrap().as_deref(), (key != "a").then_some(key));
    }
}

pub(crate) async fn a_missed_delete_is_retried_and_its_key_not_served(db: impl Fixture) {
    let (users, other) = (cache(db.open().await.store()), cache(db.open().await.store()));
    users.put("42", "old".into()).await.unwrap();
    db.run("ALTER TABLE cascache_fences RENAME TO away").await;
    assert!(users.invalidate("42").await.is_err());
    db.run("ALTER TABLE away RENAME TO cascache_fences").await;

    assert_eq!(users.get("42").await.unwrap(), None);
    until("the retry lands", async || users.stats().pending_invalidations == 0).await;
    assert_eq!(other.get("42").await.unwrap(), None);
}

pub(crate) async fn the_rows_of_tags_and_entries_do_not_stay_for_ever(db: impl Fixture) {
    let (backend, brief) = (db.open().await, Duration::from_millis(500));
    let users = Cache::<u32>::builder("user").ttl(brief).reservation_ttl(brief);
    let users = users.build(backend.store(), Json).unwrap();
    for id in 0..5 {
        let (key, tag) = (id.to_string(), format!("org:{id}"));
        let load = || async { std::io::Result::Ok(id) };
        users.entry(&key).tags([tag]).get_or_load(load).await.unwrap();
    }
    users.entry("unfilled").tags(["unused"]).snapshot_version().await.unwrap();
    assert!(db.count("cascache_fences").await >= 3);
    until("only the namespace's fence is left", async || {
        backend.sweep().await.unwrap();
        db.count("cascache_fences").await + db.count("cascache_values").await == 1
    })
    .await;
}

pub(crate) async fn a_page_ends_with_the_absence_that_it_read(db: impl Fixture) {
    let (store, writer) = (db.open().await.store(), cache(db.open().await.store()));
    let users = cache(store.clone());
    let pages = Cache::builder("page").derives_from(&users).build(store, Json).unwrap();
    let render = || users.get_or_load_optional("7", || async { std::io::Result::Ok(None) });
    assert_eq!(pages.get_or_load("7", render).await.unwrap(), None);
    assert_eq!(pages.get("7").await.unwrap(), Some(None));

    writer.put("7", "Ada".into()).await.unwrap();
    assert_eq!(pages.get_or_load("7", render).await.unwrap().unwrap(), "Ada");
}
