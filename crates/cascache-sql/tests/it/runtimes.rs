//! Runtimes that end or stall under a backend.

use std::{thread, time::Duration};

use cascache::Cache;
use cascache_core::VersionStore;
use cascache_sql::{SqlBackend, sqlx::Pool};

use crate::{
    caches::{cache, until},
    fixture::{Fixture, MINUTE},
};

/// Runs `test` as `#[tokio::test]` does: on a runtime that ends with it.
#[tokio::main(flavor = "current_thread")]
pub(crate) async fn on_a_new_runtime<T>(test: impl Future<Output = T>) -> T {
    test.await
}

pub(crate) async fn rename(users: &Cache<String>, name: &str) {
    users.invalidate("42").await.unwrap();
    assert_eq!(users.get("42").await.unwrap(), None);
    users.put("42", name.into()).await.unwrap();
    assert_eq!(users.get("42").await.unwrap().unwrap(), name);
}

pub(crate) fn serves_in_turn<F: Fixture>(pool: impl FnOnce(&F) -> Pool<F::Db>) {
    let (users, pool, _db) = on_a_new_runtime(async {
        let db = F::new().await;
        let pool = pool(&db);
        let backend = SqlBackend::builder(pool.clone()).timeout(MINUTE).open().await.unwrap();
        (cache(backend.store()), pool, db)
    });
    for name in ["Ada", "Grace", "Edsger"] {
        on_a_new_runtime(async {
            rename(&users, name).await;
            until("the next runtime inherits connections", async || pool.num_idle() > 1).await;
        });
    }
}

pub(crate) fn sweeps_in_turn<F: Fixture>() {
    let (fences, db) = on_a_new_runtime(async {
        let db = F::new().await;
        let backend = db.builder().sweep_interval(Duration::from_millis(20)).open().await;
        (backend.unwrap().version_store(), db)
    });
    on_a_new_runtime(async {
        fences.reserve(&["tag"], Duration::from_millis(100)).await.unwrap();
        until("the row is swept", async || db.count("cascache_fences").await == 0).await;
    });
}

pub(crate) async fn outlasts_a_stall(db: impl Fixture) {
    let timeout = Duration::from_secs(4);
    db.open().await;
    let backend = db.builder().timeout(timeout).sweep_interval(None).open().await.unwrap();
    let fences = backend.version_store();
    let stall = async { thread::sleep(timeout + Duration::from_millis(100)) };
    let (deleted, ()) = tokio::join!(biased; fences.delete(&["a"]), stall);
    deleted.unwrap();
}
