//! What a pool's other users, or the server's settings, may have done to a session.

use std::time::Duration;

use cascache_core::{Item, Provider, VersionStore};
use cascache_sql::{
    SqlBackend,
    sqlx::{self, AssertSqlSafe, Executor, PgPool, postgres::PgPoolOptions},
};

use super::{STUCK, Schema};
use crate::{
    caches::until,
    fixture::{Fixture, HOUR, MINUTE, hex},
};

/// A backend with a fence for the key `a`, on a pool of one connection that has run `script`.
async fn after(db: &Schema, script: &str) -> (SqlBackend<sqlx::Postgres>, PgPool) {
    let pool = PgPoolOptions::new().max_connections(1).connect_lazy_with(db.options.clone());
    let backend = SqlBackend::builder(pool.clone()).timeout(MINUTE).sweep_interval(None);
    let backend = backend.open().await.unwrap();
    backend.version_store().reserve(&["a"], HOUR).await.unwrap();
    pool.execute(AssertSqlSafe(script)).await.unwrap();
    (backend, pool)
}

#[tokio::test]
async fn a_delete_in_a_stray_transaction_fails_and_the_next_commits() {
    let db = Schema::new().await;
    let fences = after(&db, "BEGIN").await.0.version_store();
    let error = fences.delete(&["a"]).await.unwrap_err();
    assert!(error.to_string().contains("left inside a transaction"), "{error}");
    fences.delete(&["a"]).await.unwrap();
    assert_eq!(db.count("cascache_fences").await, 0);
}

#[tokio::test]
async fn the_snapshot_of_a_stray_transaction_shows_no_fence() {
    let db = Schema::new().await;
    let (backend, _) = after(&db, "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1").await;
    db.open().await.version_store().delete(&["a"]).await.unwrap();
    let error = backend.version_store().read(&["a"]).await.unwrap_err();
    assert!(error.to_string().contains("left inside a transaction"), "{error}");
    assert_eq!(backend.version_store().read(&["a"]).await.unwrap(), [None]);
}

#[tokio::test]
async fn writing_a_value_commits_no_stray_transaction() {
    let db = Schema::new().await;
    let (backend, _) = after(&db, "BEGIN; DELETE FROM cascache_fences").await;
    let error = backend.provider().set(Item::new("a", "1".into(), HOUR)).await.unwrap_err();
    assert!(error.to_string().contains("left inside a transaction"), "{error}");
    assert_eq!(db.count("cascache_fences").await, 1);
}

#[tokio::test]
async fn a_process_that_freezes_before_its_commit_keeps_no_row_locked() {
    let db = Schema::new().await;
    let item = || Item::new("a", "1".into(), HOUR);
    db.open().await.provider().set(item()).await.unwrap();
    let hasty = db.builder().timeout(Duration::from_secs(3)).sweep_interval(None);
    let values = hasty.open().await.unwrap().provider();
    let _blocker = db.run("BEGIN; SELECT FROM cascache_values FOR UPDATE").await;
    tokio::spawn(async move { values.set(item()).await });
    until("the write is stuck", async || db.count(&db.sessions(STUCK)).await == 1).await;

    // These calls block the runtime, so the write runs and its `COMMIT` is never sent.
    let blockers = db.sessions("state = 'idle in transaction'");
    db.server.query(&format!("SELECT pg_terminate_backend(pid) FROM {blockers}"));
    let in_transactions = db.sessions("xact_start IS NOT NULL");
    db.server.wait_until(&format!("NOT EXISTS (SELECT FROM {in_transactions})"));
}

#[tokio::test]
async fn a_changed_search_path_leads_to_no_other_table() {
    let (db, other) = (Schema::new().await, Schema::new().await);
    other.open().await;
    let (backend, _) = after(&db, &format!("SET search_path = {}", other.name)).await;
    backend.version_store().delete(&["a"]).await.unwrap();
    assert_eq!(db.count("cascache_fences").await, 0);
}

#[tokio::test]
async fn a_schema_may_have_any_name() {
    let mut db = Schema::new().await;
    db.run(r#"CREATE SCHEMA "O'Brien"";$1--é""#).await;
    db.options = db.options.options([("search_path", r#""O'Brien"";$1--é""#)]);
    let values = db.open().await.provider();
    values.set(Item::new("a", "1".into(), HOUR)).await.unwrap();
    assert_eq!(values.get("a").await.unwrap().unwrap(), "1");
    assert_eq!(db.count(r#""O'Brien"";$1--é".cascache_values"#).await, 1);
}

#[tokio::test]
async fn a_delete_that_a_policy_filters_out_is_an_error() {
    let db = Schema::new().await;
    let role = &db.name;
    let script = format!(
        "CREATE ROLE {role}; GRANT USAGE ON SCHEMA {role} TO {role};
         GRANT ALL ON cascache_fences TO {role};
         ALTER TABLE cascache_fences ENABLE ROW LEVEL SECURITY;
         CREATE POLICY anything ON cascache_fences USING (true);
         CREATE POLICY but_deletes ON cascache_fences AS RESTRICTIVE FOR DELETE USING (false);
         SET ROLE {role}"
    );
    let (backend, _) = after(&db, &script).await;
    let error = backend.version_store().delete(&["a"]).await.unwrap_err();
    assert!(error.to_string().contains("policy or trigger"), "{error}");
}

#[tokio::test]
async fn settings_for_text_change_no_byte() {
    let db = Schema::new().await;
    let script = "SET bytea_output = escape; SET standard_conforming_strings = off";
    let (backend, _) = after(&db, script).await;
    let (key, value) = ("'\\\0", (0..=255).collect::<Vec<u8>>());
    backend.provider().set(Item::new(key, value.clone().into(), HOUR)).await.unwrap();
    assert_eq!(backend.provider().get(key).await.unwrap().unwrap(), value);
    let fence = backend.version_store().reserve(&[key], HOUR).await.unwrap()[0].fence;
    assert_eq!(db.open().await.version_store().read(&[key]).await.unwrap(), [Some(fence)]);
}

#[tokio::test]
async fn a_session_keeps_its_settings_and_gains_no_prepared_statement() {
    let db = Schema::new().await;
    let (backend, pool) = after(&db, "SET synchronous_commit = off").await;
    backend.provider().set(Item::new("a", "1".into(), HOUR)).await.unwrap();
    backend.version_store().delete(&["a"]).await.unwrap();
    let state =
        "SELECT current_setting('synchronous_commit'), count(*) FROM pg_prepared_statements";
    let state: (String, i64) =
        sqlx::query_as(state).persistent(false).fetch_one(&pool).await.unwrap();
    assert_eq!(state, ("off".into(), 0));
}

#[tokio::test]
async fn a_failed_write_leaves_its_value_out_of_the_servers_log() {
    let db = Schema::new().await;
    let (backend, _) = after(&db, "ALTER TABLE cascache_values RENAME expires_at TO lost").await;
    backend.provider().set(Item::new("a", "hunter2".into(), HOUR)).await.unwrap_err();
    let statement = format!("INSERT INTO {}.cascache_values", db.name);
    until("the failure is logged", async || db.server.log().contains(&statement)).await;
    assert!(!db.server.log().contains(&hex(b"hunter2")));
}
