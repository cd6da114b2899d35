//! The source on SQLite.

use std::sync::mpsc::channel;

use cascache::{Cache, event::Gap};
use cascache_sql::{
    SqlSource, Watch,
    sqlx::{
        self, AssertSqlSafe, Executor,
        sqlite::{SqliteJournalMode, SqlitePoolOptions},
    },
};
use cascache_testkit::Op;
use tokio::sync::mpsc::unbounded_channel;

use super::File;
use crate::{
    caches::until,
    fixture::{Fixture, HOUR, MINUTE},
    source::{
        Site, USERS,
        gate::{BRIEF, Stopped},
        install::{logged, set},
        load::nothing_is_stale,
        process::{Process, local_store, patient, rename, some, watch},
    },
};

impl Site for File {
    const NOW: &str = "CAST(unixepoch('subsec') * 1000 AS INTEGER)";
    const FIRST_SHAPE: &str = include_str!("first_shape.sql");

    async fn create() -> Self {
        let mut file = Self::new().await;
        file.options = file.options.journal_mode(SqliteJournalMode::Wal);
        file.run(USERS).await;
        file
    }

    fn url(&self) -> String {
        format!("sqlite://{}", self.options.get_filename().display())
    }

    site_calls!();
}

source_tests!(File);

#[tokio::test]
async fn the_stored_formats_are_frozen() {
    let db = File::create().await;
    assert_eq!(patient(&db).migration(&[watch()]).await.unwrap(), include_str!("migration.sql"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn nothing_is_stale_in_the_committing_process() {
    let db = File::create().await;
    let polling = || SqlSource::builder(db.pool()).timeout(MINUTE);
    nothing_is_stale(&[Process::start(&db, polling(), local_store()).await]).await;
    nothing_is_stale(&[Process::start(&db, polling(), db.open().await.store()).await]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn shared_fences_give_no_hit_between_a_commit_and_its_invalidation() {
    let db = File::create().await;
    let process = Process::start(&db, patient(&db).max_wait(BRIEF), db.open().await.store()).await;
    process.fill("2").await;
    let commit = Stopped::after(&process, Op::Invalidate, &rename("new")).await;
    assert_eq!((process.row("1").await.unwrap(), process.cached("2").await), (some("new"), None));
    commit.release().await;
    assert_eq!(process.cached("2").await, some("other"));
}

#[tokio::test]
async fn a_row_that_is_replaced_is_logged() {
    let db = File::create().await;
    db.run(
        "CREATE UNIQUE INDEX by_name ON users (name COLLATE NOCASE); \
         CREATE TABLE notes (id INTEGER PRIMARY KEY, slug TEXT COLLATE NOCASE); \
         INSERT INTO notes VALUES (1, 'a'); \
         CREATE TABLE pairs (a INT, b INT, slug TEXT, PRIMARY KEY (a, b)) WITHOUT ROWID; \
         INSERT INTO pairs VALUES (1, 1, 'a'), (1, 2, 'b'); \
         ALTER TABLE notes ADD rank INT DEFAULT 1; INSERT INTO notes VALUES (8, 'unranked', 0); \
         CREATE UNIQUE INDEX by_rank ON notes (rank) where rank > 0; \
         CREATE TABLE mails (id INTEGER PRIMARY KEY, box TEXT, [the host] TEXT, spare TEXT, \
         address TEXT AS (lower(BOX) || [the host]) UNIQUE); \
         INSERT INTO mails (id, box, [the host]) VALUES (1, 'a', 'x'), (2, 'b', 'x'), (3, 'b', 'y')",
    )
    .await;
    let source = patient(&db).open().await.unwrap();
    source.install(&Watch::table("users").key("n", "{id}")).await.unwrap();
    source.install(&Watch::table("notes").key("n", "{slug}")).await.unwrap();
    source.install(&Watch::table("pairs").key("n", "{slug}")).await.unwrap();
    source.install(&Watch::table("mails").key("n", "{id}")).await.unwrap();
    db.run("ALTER TABLE mails DROP spare").await;
    let cases = [
        ("UPDATE OR REPLACE mails SET box = 'B' WHERE id = 1", ["n key 1", "n key 2"]),
        ("UPDATE OR REPLACE mails SET [the host] = 'y' WHERE id = 1", ["n key 1", "n key 3"]),
        ("REPLACE INTO mails (id, box, [the host]) VALUES (4, 'b', 'y')", ["n key 1", "n key 4"]),
        ("INSERT OR REPLACE INTO users VALUES (3, 7, 'OLD')", ["n key 1", "n key 3"]),
        ("UPDATE OR REPLACE users SET name = 'other' WHERE id = 3", ["n key 2", "n key 3"]),
        ("REPLACE INTO notes VALUES (1, 'b', 2)", ["n key a", "n key b"]),
        ("UPDATE notes SET slug = 'B' WHERE id = 1", ["n key b", "n key B"]),
        ("REPLACE INTO notes VALUES (2, 'c', 2), (3, 'c', 0)", ["n key B", "n key c"]),
        ("REPLACE INTO pairs VALUES (1, 2, 'c')", ["n key b", "n key c"]),
    ];
    for (write, expected) in cases {
        assert_eq!(logged(&db, write).await, set(expected), "{write}");
    }
}

#[tokio::test]
async fn a_key_that_is_not_utf_8_clears_the_cache() {
    let db = File::create().await;
    let process = Process::local(&db).await;
    process.fill("2").await;
    db.run("INSERT INTO users VALUES (3, x'ff', 'odd')").await;
    process.source.sync().await.unwrap();
    assert_eq!(process.cached("2").await, None);
}

#[tokio::test]
async fn a_file_that_went_back_in_time_clears_the_cache() {
    let db = File::create().await;
    let process = Process::local(&db).await;
    db.run(&rename("new")).await;
    process.source.sync().await.unwrap();
    process.fill("1").await;
    let restore = "DELETE FROM cascache_log; UPDATE sqlite_sequence SET seq = 0";
    db.run(&format!("{}; {restore}", rename("old"))).await;
    process.source.sync().await.unwrap();
    assert_eq!(
        (process.read("1").await, process.events.last_gap()),
        (some("old"), Some(Gap::Rewound))
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_commit_that_is_dropped_under_way_keeps_its_locks() {
    let db = File::create().await;
    let process = Process::start(&db, patient(&db).max_wait(BRIEF), local_store()).await;
    let mut transaction = process.begin(&rename("new")).await;
    let ((has_begun, mut once_begun), (go_on, once_released)) = (unbounded_channel(), channel());
    transaction.lock_handle().await.unwrap().set_commit_hook(move || {
        _ = has_begun.send(());
        once_released.recv().unwrap_or(true)
    });
    tokio::select! {
        _ = process.source.commit(transaction) => panic!("the commit did not wait"),
        _ = once_begun.recv() => {}
    }
    assert_eq!((process.read("1").await, process.cached("1").await), (some("old"), None));
    go_on.send(true).unwrap();
    drop(go_on);
    until("it has committed", async || process.row("1").await.unwrap() == some("new")).await;
    assert_eq!(process.read("1").await, some("new"));
}

#[tokio::test]
async fn what_another_process_has_logged_defers_no_commit() {
    let db = File::create().await;
    let process = Process::local(&db).await;
    process.fill("1").await;
    db.run("INSERT INTO cascache_log (namespace, kind) VALUES ('elsewhere', 'clear')").await;
    process.source.commit_strict(process.begin(&rename("new")).await).await.unwrap();
    assert_eq!(process.read("1").await, some("new"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn two_sources_on_a_pool_of_one_both_commit() {
    let db = File::create().await;
    let pool = SqlitePoolOptions::new().max_connections(1).connect_lazy_with(db.options.clone());
    db.run("CREATE TABLE orders (id INT)").await;
    let mut processes = Vec::new();
    for table in ["users", "orders"] {
        let source = SqlSource::builder(pool.clone()).timeout(MINUTE).max_wait(MINUTE);
        let source = source.poll_interval(HOUR).open().await.unwrap();
        source.install(&Watch::table(table).key(table, "{id}")).await.unwrap();
        let cache = Cache::builder(table);
        let process = Process::<File>::assemble(pool.clone(), source, cache, local_store());
        process.first_pass().await;
        processes.push((table, process));
    }
    for (id, (table, process)) in (10..20).zip(processes.iter().cycle()) {
        let transaction = process.begin(&format!("INSERT INTO {table} (id) VALUES ({id})")).await;
        process.source.commit_strict(transaction).await.unwrap();
    }
}

#[tokio::test]
async fn a_write_by_another_process_is_seen_by_the_next_strict_read() {
    const PATH: &str = "CASCACHE_TEST_DATABASE";
    if let Ok(url) = std::env::var(PATH) {
        let pool = sqlx::SqlitePool::connect(&url).await.unwrap();
        pool.execute("UPDATE users SET name = name || 'er' WHERE id = 1").await.unwrap();
        return pool.close().await;
    }
    let db = File::create().await;
    let process = Process::strict(&db, local_store()).await;
    for name in ["older", "olderer"] {
        process.fill("1").await;
        let mut writer = std::process::Command::new(std::env::current_exe().unwrap());
        writer.arg("a_write_by_another_process_is_seen").env(PATH, db.url());
        assert!(writer.output().unwrap().status.success());
        assert_eq!(process.read("1").await, some(name));
    }
}
