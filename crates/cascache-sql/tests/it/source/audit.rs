//! Audits of a cache that follows the database.

use cascache::Cache;
use cascache_sql::Watch;

use super::{
    Site,
    process::{Process, local_store, patient, rename},
};
use crate::caches::until;

pub(crate) async fn an_audit_reports_only_the_change_that_no_watch_covers<S: Site>(db: S) {
    let source = patient(&db).open().await.unwrap();
    source.install(&Watch::table("users").key("user", "{id}")).await.unwrap();
    let cache = Cache::builder("user").audit_hits(1.0);
    let process = Process::<S>::assemble(db.pool(), source, cache, local_store());
    process.first_pass().await;
    // The same row under a key that the watch spells, and under one that it does not.
    for key in ["1", "01"] {
        process.fill(key).await;
    }
    db.run(&rename("new")).await;
    for key in ["1", "01"] {
        process.read(key).await;
    }
    until("the verdicts", async || process.users.stats().pending_audits == 0).await;
    assert_eq!(process.users.stats().audit_failures, 1);
    assert_eq!((process.cached("1").await, process.cached("01").await), (None, None));
}
