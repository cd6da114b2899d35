//! Logs that are huge, unreadable, hidden, copied or held up.

use std::time::Duration;

use cascache::{Cache, event::Gap};
use cascache_servers::Proxy;
use cascache_sql::{SqlSource, Watch};

use super::super::{STUCK, Schema, pool};
use crate::{
    caches::until,
    fixture::{Fixture, MINUTE},
    source::{
        Site, USERS,
        backlog::log_keys,
        process::{Process, local_store, patient, rename, some},
    },
};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_statement_reads_all_of_a_long_backlog_of_others() {
    let db = Schema::create().await;
    let (local, shared) = (Process::local(&db).await, Process::shared(&db).await);
    local.fill("2").await;
    shared.fill("2").await;
    shared.fill("1").await;
    db.run(&format!("{}; {}", log_keys("elsewhere", 270_000), rename("new"))).await;

    // A pass gives up looking. The local cache is cleared, and the shared one reads on by itself.
    local.source.sync().await.unwrap();
    assert_eq!((local.cached("2").await, local.events.last_gap()), (None, Some(Gap::Backlog)));
    shared.source.sync().await.unwrap();
    assert_eq!((shared.read("1").await, shared.cached("2").await), (some("new"), some("other")));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_server_ends_a_statement_that_we_gave_up_on() {
    let db = Schema::create().await;
    drop(Process::local(&db).await);
    let source = patient(&db).timeout(Duration::from_secs(3)).open().await.unwrap();
    let users = Cache::builder("user");
    let process = Process::<Schema>::assemble(db.pool(), source.strict(), users, local_store());
    process.fill("1").await;
    let _holder = db.run("SELECT pg_current_xact_id(); COMMIT; BEGIN; LOCK cascache_pruning").await;
    assert_eq!(process.cached("1").await, None);
    process.source.sync().await.unwrap_err();
    until("no statement waits", async || db.count(&db.sessions(STUCK)).await == 0).await;
}

#[tokio::test]
async fn a_key_with_no_utf_8_form_counts_as_clear() {
    for (encoding, byte) in [("SQL_ASCII", "ff"), ("WIN1252", "81")] {
        let mut db = Schema::new().await;
        let name = &db.name;
        db.run(&format!(
            "CREATE DATABASE {name} ENCODING '{encoding}' LOCALE 'C' TEMPLATE template0"
        ))
        .await;
        db.options = db.options.database(&db.name).options([("search_path", "public")]);
        db.run(USERS).await;
        let source = patient(&db).open().await.unwrap();
        source.install(&Watch::table("users").key("user", "{name}")).await.unwrap();
        let process = Process::strict(&db, local_store()).await;
        let odd = |id| {
            format!("INSERT INTO users VALUES ({id}, 9, convert_from('\\x{byte}', '{encoding}'))")
        };

        process.fill("2").await;
        db.run(&rename("Zoë")).await;
        assert_eq!(process.cached("2").await, some("other"), "{encoding}");
        db.run(&odd(3)).await;
        assert_eq!(process.cached("2").await, None, "{encoding}");
        process.fill("2").await;

        // Nor does it fail the writer.
        process.source.commit_strict(process.begin(&odd(4)).await).await.unwrap();
        assert_eq!((db.count("users").await, process.users.stats().failed_pass_waits), (4, 0));
    }
}

#[tokio::test]
async fn a_log_that_row_security_hides_gives_no_hit() {
    let db = Schema::create().await;
    drop(Process::local(&db).await);
    let role = &db.name;
    db.run(&format!(
        "CREATE ROLE {role} LOGIN; GRANT ALL ON ALL TABLES IN SCHEMA public TO {role}"
    ))
    .await;
    let pool = pool(db.options.clone().username(role));
    let source = SqlSource::builder(pool).timeout(MINUTE).open().await.unwrap();
    let assemble = |source| {
        Process::<Schema>::assemble(db.pool(), source, Cache::builder("user"), local_store())
    };
    let (strict, lagging) = (assemble(source.strict()), assemble(source));
    strict.fill("1").await;
    lagging.fill("1").await;
    db.run(&format!("ALTER TABLE cascache_log ENABLE ROW LEVEL SECURITY; {}", rename("new"))).await;
    assert_eq!(strict.cached("1").await, None);
    let error = lagging.source.sync().await.unwrap_err();
    assert!(error.to_string().contains("row-level security"), "{error}");
    assert_eq!(lagging.cached("1").await, None);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_database_that_is_restored_from_a_template_clears_the_cache() {
    let db = Schema::create().await;
    let name = &db.name;
    let backend = Schema::new().await;
    let shared = async || Process::start(&db, patient(&db), backend.open().await.store()).await;
    let (strict, first) = (Process::strict(&db, local_store()).await, shared().await);
    let end_sessions = || {
        let sessions = format!("pg_stat_activity WHERE datname = '{name}'");
        db.server.query(&format!("SELECT pg_terminate_backend(pid, 60000) FROM {sessions}"));
    };
    end_sessions();
    db.server.query(&format!("CREATE DATABASE {name}_copy TEMPLATE {name}"));
    db.run(&rename("lost")).await;
    first.source.sync().await.unwrap();
    strict.fill("1").await;
    first.fill("1").await;
    drop(first);

    end_sessions();
    db.server.query(&format!("DROP DATABASE {name} WITH (FORCE)"));
    db.server.query(&format!("ALTER DATABASE {name}_copy RENAME TO {name}"));
    assert_eq!(strict.read("1").await, some("old"));
    // A process that starts now has only the restored cursor to go by.
    assert_eq!(shared().await.read("1").await, some("old"));
}

#[tokio::test]
async fn rows_from_the_future_defer_no_commit() {
    let db = Schema::create().await;
    patient(&db).open().await.unwrap();
    db.run(
        "INSERT INTO cascache_log (txid, namespace, kind) \
         SELECT pg_current_xact_id()::text::bigint + n, 'elsewhere', 'clear' \
         FROM generate_series(1, 20000) AS n",
    )
    .await;
    let process = Process::local(&db).await;
    process.source.commit_strict(process.begin(&rename("new")).await).await.unwrap();
}

#[tokio::test]
async fn a_transaction_that_holds_up_the_pruning_is_warned_of() {
    let db = Schema::create().await;
    let process = Process::local(&db).await;
    let _open = db.run("BEGIN; SELECT pg_current_xact_id()").await;
    process.source.prune().await.unwrap();
    assert_eq!(process.events.warnings("cannot be pruned"), 0);
    until("it warns", async || {
        db.run("UPDATE cascache_pruning SET marked_at = 0").await;
        process.source.prune().await.unwrap();
        process.events.warnings("cannot be pruned") == 1
    })
    .await;
}

#[tokio::test]
async fn a_cursor_that_cannot_be_saved_stops_no_invalidation() {
    let db = Schema::create().await;
    let process = Process::shared(&db).await;
    process.fill("1").await;
    db.run("UPDATE cascache_cursors SET saved_at = 0; ALTER TABLE cascache_cursors ADD CHECK (saved_at = 0)")
        .await;
    for name in ["new", "newer"] {
        process.source.sync().await.unwrap();
        db.run(&rename(name)).await;
        process.source.sync().await.unwrap();
        assert_eq!(process.read("1").await, some(name));
    }
    assert_eq!(process.events.warnings("refuses to save"), 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_pass_gives_way_to_a_transaction_that_locks_our_tables() {
    let db = Schema::create().await;
    // The cleaner looks for a deadlock before the pass would, and so would be the one to fail.
    db.run(&format!("ALTER DATABASE {} SET deadlock_timeout = '1h'", db.name)).await;
    let process = Process::shared(&db).await;
    let mut cleaner = db.run("SET deadlock_timeout = '20s'; BEGIN; LOCK cascache_pruning").await;
    let (synced, ()) = tokio::join!(process.source.sync(), async {
        until("the pass waits", async || db.count(&db.sessions(STUCK)).await == 1).await;
        Schema::execute(&mut cleaner, "LOCK cascache_cursors; COMMIT").await.unwrap();
    });
    synced.unwrap();
}

/// On a table with hundreds of partitions, compiling the query takes far longer than running it.
#[tokio::test]
async fn no_check_of_the_catalog_is_compiled() {
    let db = Schema::create().await;
    let link = Proxy::start(db.server.port());
    let source = SqlSource::builder(pool(db.options.clone().port(link.port()))).timeout(MINUTE);
    let process = Process::start(&db, source.poll_interval(MINUTE), local_store()).await;
    process.source.rules().await.unwrap();
    let sent = String::from_utf8_lossy(&link.take_requests()).into_owned();
    // A NUL ends each message of SQL.
    let checks: Vec<_> = sent.split('\0').filter(|it| it.contains("RECURSIVE functions")).collect();
    assert!(checks.len() >= 3, "install, the first pass and the listing each check it");
    assert!(checks.iter().all(|check| check.contains("SET LOCAL jit = off")));
}
