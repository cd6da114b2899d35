//! Passes that meet much work, or a log that somebody has tampered with.

use std::sync::Arc;

use cascache::{Cache, codec::Json, event::Gap};
use cascache_sql::Watch;
use cascache_testkit::{Faults, Op, When};
use futures_util::future::join_all;

use super::{
    Site,
    process::{Events, Process, local_store, patient, rename, some},
};
use crate::caches::until;

/// A statement that logs `count` keys of `namespace`, from 1,001 up.
pub(crate) fn log_keys(namespace: &str, count: u32) -> String {
    format!(
        "WITH RECURSIVE ids (id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids WHERE id < {count}) \
         INSERT INTO cascache_log (namespace, kind, name) \
         SELECT '{namespace}', 'key', CAST(id + 1000 AS TEXT) FROM ids"
    )
}

pub(crate) async fn a_local_cache_is_cleared_past_its_backlog(db: impl Site) {
    let process = Process::strict(&db, local_store()).await;
    process.fill("2").await;
    db.run(&format!("{}; {}", log_keys("user", 9_000), rename("new"))).await;
    assert_eq!((process.cached("2").await, process.read("1").await), (some("other"), some("new")));

    process.faults.reset_calls();
    db.run(&format!("{}; {}", log_keys("user", 30_000), rename("newer"))).await;
    assert_eq!((process.cached("2").await, process.read("1").await), (None, some("newer")));
    assert_eq!(process.faults.calls(Op::Invalidate), 10, "it reads ten pages, and then clears");
    until("it says why", async || process.events.last_gap() == Some(Gap::Backlog)).await;
}

pub(crate) async fn one_backlog_delays_no_other_cache<S: Site>(db: S) {
    let process = Process::strict(&db, local_store()).await;
    let faults = Faults::new(1);
    let store = faults.wrap(db.open().await.store());
    let _orders = Cache::<u8>::builder("order").source(&process.source).build(store, Json).unwrap();
    process.source.sync().await.unwrap();
    process.fill("1").await;
    process.fill("2").await;

    let mut hang = faults.pause(Op::Invalidate, When::Before);
    db.run(&format!("{}; {}", log_keys("order", 25_000), rename("new"))).await;
    assert_eq!((process.read("1").await, process.cached("2").await), (some("new"), some("other")));
    hang.reached().await;
    db.run(&rename("newer")).await;
    assert_eq!(process.read("1").await, some("newer"));
}

pub(crate) async fn a_backlog_keeps_its_progress_through_failures(db: impl Site) {
    let process = Process::shared(&db).await;
    process.fill("1").await;
    db.run(&format!("{}; {}", log_keys("user", 3_000), rename("new"))).await;
    let mut pause = process.faults.pause(Op::Invalidate, When::After);
    let (failed, ()) = tokio::join!(process.source.sync(), async {
        pause.reached().await;
        db.run("ALTER TABLE cascache_pruning RENAME TO away").await;
        pause.release();
    });
    failed.unwrap_err();
    db.run("ALTER TABLE away RENAME TO cascache_pruning").await;
    process.source.sync().await.unwrap();
    assert_eq!(process.read("1").await, some("new"));
    // On SQLite any change to the schema clears the cache instead.
    assert!(process.events.invalidated() <= 3_003, "{}", process.events.invalidated());
}

pub(crate) async fn calls_of_sync_share_the_work(db: impl Site) {
    let process = Process::local(&db).await;
    db.run(&log_keys("user", 3_000)).await;
    for outcome in join_all((0..10).map(|_| process.source.sync())).await {
        outcome.unwrap();
    }
    assert_eq!(process.events.invalidated(), 3_000);
}

pub(crate) async fn a_cleaner_that_empties_our_tables_clears_the_cache(db: impl Site) {
    let strict = Process::strict(&db, local_store()).await;
    let shared = Process::shared(&db).await;
    let clean =
        ["users", "cascache_log", "cascache_watches", "cascache_cursors", "cascache_pruning"]
            .map(|table| format!("DELETE FROM {table}; "));
    for _ in 0..3 {
        db.run("INSERT INTO users VALUES (3, 7, 'fixture')").await;
        shared.source.sync().await.unwrap();
        strict.fill("3").await;
        shared.fill("3").await;
        db.run(&format!("BEGIN; {}COMMIT", clean.concat())).await;
        assert_eq!(strict.cached("3").await, None);
        shared.source.sync().await.unwrap();
        assert_eq!(shared.cached("3").await, None);
    }
}

pub(crate) async fn without_our_tables_there_is_no_hit(db: impl Site) {
    let (lagging, strict) = (Process::local(&db).await, Process::strict(&db, local_store()).await);
    lagging.fill("1").await;
    strict.fill("1").await;
    db.run("DROP TABLE cascache_pruning").await;
    let error = lagging.source.sync().await.unwrap_err();
    assert!(error.to_string().contains("cascache_pruning"), "{error}");
    assert_eq!((lagging.cached("1").await, strict.cached("1").await), (None, None));
    assert_eq!(lagging.events.count("follow_failed"), 1);

    patient(&db).open().await.unwrap();
    lagging.source.sync().await.unwrap();
    lagging.fill("1").await;
    strict.fill("1").await;
}

pub(crate) async fn dropped_caches_leave_no_retries_and_no_cursors(db: impl Site) {
    let source = patient(&db).open().await.unwrap();
    let faults = Faults::new(1);
    faults.fail(Op::Any, When::Before, 1.0);
    let store = Arc::new(faults.wrap(db.open().await.store()));
    for name in ["a", "b", "c"] {
        let cache = Cache::<u8>::builder(name).source(&source).build(Arc::clone(&store), Json);
        until("its clear has failed", async || {
            cache.as_ref().unwrap().stats().pending_invalidations > 0
        })
        .await;
    }
    until("no retry holds the store", async || Arc::strong_count(&store) == 1).await;

    assert_eq!(db.count("cascache_cursors").await, 3);
    source.prune().await.unwrap();
    db.run("UPDATE cascache_cursors SET led_until = 0 WHERE namespace <> 'c'").await;
    source.prune().await.unwrap();
    assert_eq!(db.count("cascache_cursors").await, 1);
}

pub(crate) async fn a_cache_that_no_rule_feeds_is_warned_once(db: impl Site) {
    let (process, events) = (Process::local(&db).await, Arc::<Events>::default());
    let misspelt = Cache::<u8>::builder("usre").source(&process.source).hooks(Arc::clone(&events));
    let _misspelt = misspelt.in_memory(10).unwrap();
    process.source.install(&Watch::table("users").clear("other")).await.unwrap();
    for _ in 0..3 {
        process.source.sync().await.unwrap();
    }
    assert_eq!([&events, &process.events].map(|it| it.warnings("no watch names")), [1, 0]);
}

pub(crate) async fn nothing_is_served_that_is_stuck_behind_a_failure(db: impl Site) {
    let process = Process::local(&db).await;
    process.fill("1").await;
    process.faults.fail(Op::Invalidate, When::Before, 1.0);
    for round in 0..16 {
        db.run(&format!("UPDATE users SET name = '{round}' WHERE id = 2")).await;
        process.source.sync().await.unwrap_err();
    }
    db.run(&rename("new")).await;
    process.source.sync().await.unwrap_err();
    assert_eq!(process.read("1").await, some("new"));
    process.faults.heal();
    process.source.sync().await.unwrap();
    process.fill("1").await;
}
