//! Reading the log by snapshots.

use cascache::event::Gap;
use cascache_sql::SqlSource;
use cascache_testkit::{Op, When};

use super::super::Schema;
use crate::{
    caches::until,
    fixture::{Fixture, MINUTE},
    source::{
        Site,
        process::{Process, patient, rename, some, watch},
    },
};

#[tokio::test]
async fn the_stored_formats_are_frozen() {
    let db = Schema::create().await;
    assert_eq!(patient(&db).migration(&[watch()]).await.unwrap(), include_str!("migration.sql"));
}

#[tokio::test]
async fn a_slow_transaction_is_not_missed_and_holds_up_no_other() {
    let db = Schema::create().await;
    let process = Process::local(&db).await;
    let slow = process.begin(&rename("slow")).await;
    process.fill("1").await;
    process.fill("2").await;
    db.run("UPDATE users SET name = 'quick' WHERE id = 2").await;
    process.source.sync().await.unwrap();
    assert_eq!((process.cached("1").await, process.read("2").await), (some("old"), some("quick")));
    slow.commit().await.unwrap();
    process.source.sync().await.unwrap();
    assert_eq!((process.read("1").await, process.cached("2").await), (some("slow"), some("quick")));
}

#[tokio::test]
async fn a_pass_reads_neither_old_rows_nor_those_of_an_open_transaction() {
    let db = Schema::create().await;
    let process = Process::local(&db).await;
    db.run(&format!("ANALYZE cascache_log; {}", Schema::many_users(2999))).await;
    process.source.sync().await.unwrap();
    let open = process.begin("UPDATE users SET name = 'open' WHERE id >= 1000").await;
    db.run(&rename("new")).await;

    // A session reports what it has read when it ends.
    let pool = super::super::pool(db.options.clone().application_name("measured"));
    let source = SqlSource::builder(pool.clone()).timeout(MINUTE).open().await.unwrap();
    let builder = cascache::Cache::builder("user");
    let store = crate::source::process::local_store();
    let measured = Process::<Schema>::assemble(pool.clone(), source, builder, store);
    measured.first_pass().await;
    db.run(&rename("newer")).await;
    measured.source.sync().await.unwrap();
    let plan = "SELECT (idx_tup_fetch + seq_tup_read)::text FROM pg_stat_user_tables \
                WHERE relname = 'cascache_log'";
    open.rollback().await.unwrap();
    pool.close().await;
    drop(process);
    let others = "pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid() \
                  AND backend_type = 'client backend'";
    until("the sessions have ended", async || db.count(others).await == 0).await;
    // PostgreSQL 14 counts them a little later.
    let mut read = 0;
    until("the reads are counted", async || {
        read = Schema::column(&db.pool(), plan).await[0].parse().unwrap();
        read >= 4000
    })
    .await;
    // The pass reads a page, finds that there is more, and leaves all of it to the cache.
    assert!(read < 5100, "{read} rows were read, of which 4,000 were new");
}

#[tokio::test]
async fn dead_rows_behind_a_long_transaction_cost_a_pass_and_a_commit_nothing() {
    let db = Schema::create().await;
    drop(Process::local(&db).await);
    let long = db.run("BEGIN ISOLATION LEVEL REPEATABLE READ; TABLE users").await;
    // As after pruning, and with statistics that call the log empty.
    db.run(
        "ALTER TABLE cascache_log SET (autovacuum_enabled = off); \
         INSERT INTO cascache_log (namespace, kind, name) \
         SELECT 'user', 'key', repeat('n', 100) FROM generate_series(1, 50000)",
    )
    .await;
    db.run("DELETE FROM cascache_log; ANALYZE cascache_log").await;
    let others = "pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid() \
                  AND backend_type = 'client backend' AND state <> 'idle in transaction'";
    // A session reports what it has read when it ends.
    let visits = async |changes: u64| {
        let counted = format!(
            "pg_stat_user_tables WHERE relname = 'cascache_log' AND n_tup_ins + n_tup_del = {changes}"
        );
        until("its work is counted", async || db.count(&counted).await == 1).await;
        until("the sessions have ended", async || db.count(others).await == 0).await;
        let query = "SELECT (seq_scan * 50000 + pg_stat_get_tuples_returned(\
                     'cascache_log_pkey'::regclass))::text \
                     FROM pg_stat_user_tables WHERE relname = 'cascache_log'";
        let pool = db.pool();
        let visits: u64 = Schema::column(&pool, query).await[0].parse().unwrap();
        pool.close().await;
        visits
    };
    let before = visits(100_000).await;
    let process = Process::local(&db).await;
    for name in ["new", "newer"] {
        process.source.commit_strict(process.begin(&rename(name)).await).await.unwrap();
        process.source.sync().await.unwrap();
    }
    drop(process);
    let visited = visits(100_004).await - before;
    assert!((4..100).contains(&visited), "{visited} rows were visited, of which 4 were new");
    drop(long);
}

/// The runtime has one thread, whose allocations are counted.
#[test]
fn one_statement_of_any_size_is_committed_and_followed_in_the_same_memory() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let db = runtime.block_on(Schema::create());
    let process = runtime.block_on(Process::local(&db));
    let [small, large] = [2_000, 50_000].map(|rows| {
        let last = 1000 + rows;
        let work = async {
            assert_eq!(process.read(&last.to_string()).await, None);
            let script = Schema::many_users(last) + " ON CONFLICT DO NOTHING";
            process.source.commit_strict(process.begin(&script).await).await.unwrap();
            process.source.sync().await.unwrap();
            assert_eq!(process.read(&last.to_string()).await, some("many"));
        };
        allocation_counter::measure(|| runtime.block_on(work)).bytes_max
    });
    assert!(large < small * 3 / 2, "{small} bytes at most, and {large} for 24 times the rows");
    runtime.block_on(async move { drop((process, db)) });
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_stalled_leader_holds_up_neither_sync_nor_the_others() {
    let db = Schema::create().await;
    let polling = || SqlSource::builder(db.pool()).timeout(MINUTE);
    let leader = Process::start(&db, polling(), db.open().await.store()).await;
    let syncing = Process::shared(&db).await;
    syncing.fill("1").await;
    let mut stall = leader.faults.pause(Op::Invalidate, When::Before);
    db.run(&rename("new")).await;
    stall.reached().await;
    syncing.source.sync().await.unwrap();
    assert_eq!(syncing.read("1").await, some("new"));

    let heir = Process::start(&db, polling(), db.open().await.store()).await;
    db.run(&rename("newer")).await;
    until("another takes over", async || heir.read("1").await == some("newer")).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn only_the_leader_invalidates() {
    let db = Schema::create().await;
    let polling = SqlSource::builder(db.pool()).timeout(MINUTE);
    let process = Process::start(&db, polling, db.open().await.store()).await;
    process.fill("1").await;
    // Another process leads for as long as the view says so.
    db.run(
        "ALTER TABLE cascache_cursors RENAME TO cursors; \
         CREATE VIEW cascache_cursors AS SELECT group_name, namespace, era, fingerprint, snapshot, \
         (extract(epoch FROM now()) * 1000)::bigint AS saved_at, 0 AS leader, \
         (extract(epoch FROM now()) * 1000)::bigint + 900 AS led_until FROM cursors",
    )
    .await;
    let polled = async || {
        let now = Schema::column(&db.pool(), "SELECT now()::text").await.remove(0);
        let later = db.sessions(&format!("query_start > '{now}' AND query LIKE '%AS ' || 'span%'"));
        until("a pass reads the log", async || db.count(&later).await > 0).await;
    };
    db.run(&rename("new")).await;
    for _ in 0..3 {
        polled().await;
    }
    assert_eq!(process.cached("1").await, some("old"));
    db.run("DROP VIEW cascache_cursors; ALTER TABLE cursors RENAME TO cascache_cursors").await;
    until("the lead ends", async || process.read("1").await == some("new")).await;
}

#[tokio::test]
async fn a_log_from_another_server_clears_once() {
    let db = Schema::create().await;
    drop(Process::shared(&db).await);
    db.run(
        "UPDATE cascache_cursors SET snapshot = '9000000000:9000000000:'; \
         INSERT INTO cascache_pruning VALUES (1, 9000000000, 9000000000, 0)",
    )
    .await;
    let process = Process::shared(&db).await;
    assert_eq!(process.events.last_gap(), Some(Gap::Rewound));
    process.fill("2").await;
    db.run(&rename("new")).await;
    assert_eq!(process.source.prune().await.unwrap(), 0);
    process.source.sync().await.unwrap();
    assert_eq!(process.cached("2").await, some("other"));
}

#[tokio::test]
async fn a_publication_of_all_tables_does_not_stop_the_bookkeeping() {
    let db = Schema::create().await;
    db.run("CREATE PUBLICATION everything FOR ALL TABLES").await;
    let process = Process::shared(&db).await;
    db.run(&rename("new")).await;
    process.source.sync().await.unwrap();
    until("the log is pruned", async || {
        db.run("UPDATE cascache_pruning SET marked_at = 0").await;
        process.source.prune().await.unwrap() == 2
    })
    .await;
}
