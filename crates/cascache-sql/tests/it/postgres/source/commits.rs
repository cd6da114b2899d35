//! The gate between processes.

use std::{pin::pin, time::Duration};

use cascache_servers::{Flow, Proxy};
use cascache_sql::{Committed, SqlSource};
use cascache_testkit::{Op, When};
use futures_util::future::join_all;

use super::super::{Schema, pool};
use crate::{
    caches::until,
    fixture::{Fixture, HOUR, MINUTE},
    source::{
        Site,
        gate::{BRIEF, Stopped, race},
        process::{Process, local_store, patient, rename, some},
    },
};

const LOCKS: &str = "SELECT classid || ' ' || objid || ' ' || mode FROM pg_locks \
    WHERE locktype = 'advisory' AND database = \
    (SELECT oid FROM pg_database WHERE datname = current_database()) ORDER BY objid";

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_other_process_fills_between_the_invalidation_and_the_commit() {
    let db = Schema::create().await;
    let writer = Process::shared(&db).await;
    let reader = Process::start(&db, patient(&db).max_wait(BRIEF), db.open().await.store()).await;
    race(&writer, &reader).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_locks_are_frozen_and_bounded() {
    let db = Schema::create().await;
    let writer = Process::local(&db).await;
    let commit = Stopped::after(&writer, Op::Invalidate, &rename("new")).await;
    let held = Schema::column(&writer.pool, LOCKS).await;
    assert_eq!(held, ["1667330915 35 ExclusiveLock", "1667330915 902 ExclusiveLock"]);
    commit.release().await;

    let commit = Stopped::after(&writer, Op::Invalidate, &Schema::many_users(3000)).await;
    assert_eq!(Schema::column(&writer.pool, LOCKS).await, ["1667330915 1080 ExclusiveLock"]);
    commit.release().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_writer_locks_before_it_invalidates_and_commits_if_it_cannot() {
    let db = Schema::create().await;
    let process = Process::local(&db).await;
    for (slot, kind) in [(902, "key"), (1080, "clear")] {
        let holder =
            db.run(&format!("BEGIN; SELECT pg_advisory_xact_lock(1667330915, {slot})")).await;
        let script = format!("{}; SELECT cascache_invalidate('user', '{kind}', '1')", rename(kind));
        let commit = process.source.commit(process.begin(&script).await);
        let (committed, ()) = tokio::join!(commit, async {
            let waiting = db.sessions("wait_event = 'advisory'");
            until("the writer waits", async || db.count(&waiting).await == 1).await;
            assert_eq!(process.faults.calls(Op::Invalidate) + process.faults.calls(Op::Clear), 0);
            db.run(&format!("SELECT pg_cancel_backend(pid) FROM {waiting}")).await;
        });
        assert!(matches!(committed, Ok(Committed::Deferred(_))), "{committed:?}");
        assert_eq!(process.row("1").await.unwrap(), some(kind));
        drop(holder);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_database_and_a_fill_agree_on_the_lock_of_any_key() {
    let db = Schema::create().await;
    let process = Process::start(&db, patient(&db).max_wait(BRIEF), local_store()).await;
    let key = "Zoë's 鍵";
    let script = "SELECT cascache_invalidate('user', 'key', 'Zoë''s 鍵')";
    let commit = Stopped::after(&process, Op::Invalidate, script).await;
    let load = || async { Ok::<_, cascache::Error>(String::new()) };
    process.users.get_or_load(key, load).await.unwrap();
    assert_eq!(process.cached(key).await, None);
    commit.release().await;
}

#[tokio::test]
async fn a_transaction_may_take_a_role_that_cannot_read_the_log() {
    let db = Schema::create().await;
    let role = &db.name;
    db.run(&format!("CREATE ROLE {role}; GRANT ALL ON users TO {role}")).await;
    db.run("ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC").await;
    let process = Process::local(&db).await;
    for (name, more) in [("short", String::new()), ("long", Schema::many_users(1600))] {
        process.fill("1").await;
        let script = format!("SET LOCAL ROLE {role}; {more}; {}", rename(name));
        process.source.commit_strict(process.begin(&script).await).await.unwrap();
        assert_eq!(process.read("1").await, some(name));
    }

    // A session of that role learns no key from the function.
    let mut session = db.run(&format!("SET SESSION AUTHORIZATION {role}")).await;
    let read = Schema::execute(&mut session, "SELECT cascache_changes(0, 10)").await;
    assert!(read.unwrap_err().to_string().contains("permission denied"));
}

#[tokio::test]
async fn a_failed_transaction_is_an_error() {
    let db = Schema::create().await;
    let process = Process::local(&db).await;
    let mut transaction = process.begin(&rename("new")).await;
    Schema::execute(&mut transaction, "SELECT 1 / 0").await.unwrap_err();
    let error = process.source.commit(transaction).await.unwrap_err();
    assert!(error.to_string().contains("aborted"), "{error}");
}

#[tokio::test]
async fn what_a_deferred_trigger_or_the_sql_function_writes_is_strict() {
    let db = Schema::create().await;
    db.run(
        "CREATE TABLE orders (id INT); \
         CREATE FUNCTION thank() RETURNS trigger LANGUAGE plpgsql AS \
         $$ BEGIN UPDATE users SET name = 'thanked' WHERE id = 1; RETURN NULL; END $$; \
         CREATE CONSTRAINT TRIGGER thank AFTER INSERT ON orders INITIALLY DEFERRED \
         FOR EACH ROW EXECUTE FUNCTION thank()",
    )
    .await;
    let process = Process::local(&db).await;
    process.fill("1").await;
    process.fill("2").await;
    let script = "INSERT INTO orders VALUES (1); SELECT cascache_invalidate('user', 'key', '2')";
    process.source.commit_strict(process.begin(script).await).await.unwrap();
    assert_eq!((process.read("1").await, process.cached("2").await), (some("thanked"), None));
}

#[tokio::test]
async fn a_hit_asks_nothing_and_fills_share_a_probe() {
    let db = Schema::create().await;
    let link = Proxy::start(db.server.port());
    let source = SqlSource::builder(pool(db.options.clone().port(link.port())));
    let source = source.timeout(MINUTE).max_wait(MINUTE).poll_interval(HOUR);
    let process = Process::start(&db, source, local_store()).await;
    let queries = || String::from_utf8_lossy(&link.take_requests()).matches("SET TRANS").count();
    queries();

    let keys: Vec<_> = (0..50).map(|id| id.to_string()).collect();
    for expected in [1, 0] {
        let load = || async { Ok::<_, cascache::Error>(String::new()) };
        join_all(keys.iter().map(|key| process.users.get_or_load(key, load))).await;
        assert_eq!(queries(), expected);
    }
    assert_eq!(process.events.count("hit"), 50);
}

#[tokio::test]
async fn a_fill_that_cannot_probe_is_not_stored() {
    let db = Schema::create().await;
    let link = Proxy::start(db.server.port());
    let source = SqlSource::builder(pool(db.options.clone().port(link.port())));
    let source = source.timeout(MINUTE).max_wait(Duration::from_millis(500)).poll_interval(HOUR);
    let process = Process::start(&db, source, local_store()).await;
    process.fill("2").await;
    link.set(Flow::Closed);
    assert_eq!((process.read("1").await, process.cached("1").await), (some("old"), None));
    assert_eq!(process.cached("2").await, some("other"), "hits go on");
    assert!(process.events.count("store_error") > 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_writer_that_freezes_loses_its_locks_and_its_commit() {
    let db = Schema::create().await;
    let process = Process::local(&db).await;
    let hasty = patient(&db).timeout(Duration::from_secs(3)).poll_interval(BRIEF);
    let writer = Process::start(&db, hasty, local_store()).await;
    let mut pause = writer.faults.pause(Op::Invalidate, When::After);
    let mut commit = pin!(writer.source.commit(writer.begin(&rename("new")).await));
    tokio::select! {
        _ = &mut commit => panic!("the commit did not wait"),
        () = pause.reached() => {}
    }
    process.fill("1").await;
    pause.release();
    commit.await.unwrap_err();
    assert_eq!(
        (process.row("1").await.unwrap(), process.cached("1").await),
        (some("old"), some("old"))
    );
}
