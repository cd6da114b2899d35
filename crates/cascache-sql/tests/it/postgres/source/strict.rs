//! Strict reads while the database is slow, down or somewhere else.

use std::{pin::pin, time::Duration};

use cascache::Cache;
use cascache_servers::{Flow, PgBouncer, Postgres, Proxy};
use cascache_sql::{
    SqlSource, SqlSourceBuilder,
    sqlx::{self, postgres::PgPoolOptions},
};
use futures_util::{future::join_all, poll};

use super::super::{STUCK, Schema, pool};
use crate::{
    caches::until,
    fixture::{Fixture, HOUR, MINUTE},
    source::{
        Site, USERS,
        process::{Process, local_store, patient, rename, some, watch},
        strict::each_way_is_current,
    },
};

/// Its loaders reach the database directly, whatever becomes of the source's link.
async fn strict_on(db: &Schema, source: SqlSourceBuilder<sqlx::Postgres>) -> Process<Schema> {
    patient(db).open().await.unwrap().install(&watch()).await.unwrap();
    let source = source.open().await.unwrap().strict();
    Process::assemble(db.pool(), source, Cache::builder("user"), local_store())
}

fn through(link: &Proxy, db: &Schema) -> SqlSourceBuilder<sqlx::Postgres> {
    SqlSource::builder(pool(db.options.clone().port(link.port()))).timeout(MINUTE)
}

/// How many messages have called the function, and how many have read the status without it.
fn passes_through(link: &Proxy) -> (usize, usize) {
    let sent = String::from_utf8_lossy(&link.take_requests()).into_owned();
    (sent.matches("SELECT public.cascache_since(").count(), sent.matches("to_regprocedure").count())
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_read_does_not_take_a_pass_that_is_under_way() {
    let db = Schema::create().await;
    let process = Process::strict(&db, local_store()).await;
    for round in 0..3 {
        let mut holder = db.run("BEGIN").await;
        process.fill("1").await;
        // The pass takes its snapshot, and then waits for this lock.
        let lock = "LOCK cascache_pruning";
        Schema::execute(&mut holder, lock).await.unwrap();
        Schema::execute(&mut process.pool.acquire().await.unwrap(), "SELECT pg_current_xact_id()")
            .await
            .unwrap();
        let mut early = pin!(process.cached("1"));
        assert!(poll!(&mut early).is_pending());
        until("the pass waits", async || db.count(&db.sessions(STUCK)).await == 1).await;

        db.run(&rename(&round.to_string())).await;
        let mut late = pin!(process.cached("1"));
        assert!(poll!(&mut late).is_pending());
        drop(holder);
        assert_eq!(late.await, None);
    }
}

#[tokio::test]
async fn a_pass_is_one_round_trip_and_a_fill_makes_no_probe() {
    let db = Schema::create().await;
    let link = Proxy::start(db.server.port());
    let process = strict_on(&db, through(&link, &db)).await;
    process.fill("1").await;
    // Once in a second a pass checks the catalog instead.
    until("two passes in a row are plain ones", async || {
        let mut writer = db.run("").await;
        process.cached("1").await;
        link.take_requests();
        Schema::execute(&mut writer, &rename("new")).await.unwrap();
        assert_eq!(
            (process.read("1").await, process.cached("1").await),
            (some("new"), some("new"))
        );
        let sent = String::from_utf8_lossy(&link.take_requests()).into_owned();
        assert!(!sent.contains("advisory"), "{sent}");
        sent.matches("SELECT").count() == 2 && sent.matches("cascache_since(").count() == 2
    })
    .await;
}

#[tokio::test]
async fn a_pass_takes_a_fresh_snapshot_whatever_the_default_isolation() {
    for isolation in ["repeatable read", "serializable"] {
        let db = Schema::create().await;
        let setting = format!("default_transaction_isolation = '{isolation}'");
        db.run(&format!("ALTER DATABASE {} SET {setting}", db.name)).await;
        let process = Process::strict(&db, local_store()).await;
        // A serializable reader's locks on the log would outlive it while this is open.
        let _open = db.run("BEGIN; SELECT pg_current_xact_id()").await;
        each_way_is_current(&process, async |script| drop(db.run(script).await)).await;
        let read_locks = "pg_locks WHERE mode = 'SIReadLock' AND relation IN \
                          ('cascache_log'::regclass, 'cascache_log_pkey'::regclass) AND database = \
                          (SELECT oid FROM pg_database WHERE datname = current_database())";
        assert_eq!(db.count(read_locks).await, 0);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn while_the_database_is_away_there_is_no_hit_and_no_hang() {
    let db = Schema::create().await;
    let link = Proxy::start(db.server.port());
    let process = strict_on(&db, through(&link, &db).timeout(Duration::from_secs(3))).await;
    for flow in [Flow::Closed, Flow::Blackhole] {
        process.fill("1").await;
        link.set(flow);
        db.run(&rename(&format!("{flow:?}"))).await;
        let hits = process.users.stats().hits;
        for _ in 0..5 {
            assert_eq!(process.read("1").await, some(&format!("{flow:?}")));
        }
        assert_eq!(process.users.stats().hits, hits);
        link.set(Flow::Open);
    }
    process.fill("1").await;
    assert_eq!(process.cached("1").await, some("Blackhole"));
}

#[tokio::test]
async fn a_connection_that_was_cut_while_idle_costs_no_hit() {
    let db = Schema::create().await;
    let link = Proxy::start(db.server.port());
    let process = strict_on(&db, through(&link, &db)).await;
    process.fill("1").await;
    link.cut();
    assert_eq!(process.cached("1").await, some("old"));
}

#[tokio::test]
async fn reads_that_give_up_add_no_queries_and_still_share_loads() {
    let db = Schema::create().await;
    let link = Proxy::start(db.server.port());
    let process = strict_on(&db, through(&link, &db)).await;
    process.fill("1").await;
    db.run("ALTER TABLE cascache_pruning RENAME TO away").await;
    assert_eq!(process.cached("1").await, None);
    link.take_requests();

    let began = std::time::Instant::now();
    for _ in 0..200 {
        assert_eq!(process.cached("1").await, None);
    }
    let (calls, surveys) = passes_through(&link);
    let allowed = 2 + began.elapsed().as_millis() as usize / 250;
    assert!(calls + surveys <= allowed, "{calls} and {surveys} passes, for {allowed} allowed");

    let loads = process.users.stats().loads;
    let names = join_all((0..50).map(|_| process.read("1"))).await;
    assert!(names.iter().all(|name| *name == some("old")));
    assert!(process.users.stats().loads - loads < 25, "{:?}", process.users.stats());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_server_that_is_no_longer_the_primary_gives_no_hit() {
    let mut server = Postgres::start();
    server.query(USERS);
    let pool = pool(server.url().parse().unwrap());
    let source = SqlSource::builder(pool.clone()).timeout(MINUTE).open().await.unwrap();
    source.install(&watch()).await.unwrap();
    let assemble = |source| {
        Process::<Schema>::assemble(pool.clone(), source, Cache::builder("user"), local_store())
    };
    let (strict, lagging) = (assemble(source.strict()), assemble(source));
    strict.fill("1").await;
    lagging.fill("1").await;

    // A primary that is being fenced off takes no more writes, and its snapshot stands still.
    server.set("default_transaction_read_only", "on");
    until("it is refused", async || strict.cached("1").await.is_none()).await;
    until("so are lagging hits", async || lagging.cached("1").await.is_none()).await;
    server.restart_as_standby();
    lagging.source.sync().await.unwrap_err();
    assert_eq!((strict.read("1").await, strict.cached("1").await), (some("old"), None));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_crash_behind_a_pooler_is_noticed_by_the_next_read() {
    let server = Postgres::start();
    server.query(USERS);
    let pooler = PgBouncer::start(&server);
    let pool = pool(pooler.url().parse().unwrap());
    let source = SqlSource::builder(pool.clone()).timeout(MINUTE).open().await.unwrap();
    source.install(&watch()).await.unwrap();
    let users = Cache::builder("user");
    let process = Process::<Schema>::assemble(pool, source.strict(), users, local_store());
    process.fill("1").await;
    server.crash();
    server.query(&"BEGIN; SELECT pg_current_xact_id(); COMMIT; ".repeat(100));
    // Before PostgreSQL 15, only the check of the catalog can afford to look for a crash.
    if server.query("SELECT current_setting('server_version_num')::int < 150000") == "t" {
        process.source.sync().await.unwrap();
    }
    assert_eq!(process.cached("1").await, None);
}

#[tokio::test]
async fn an_idle_process_asks_nothing_and_closes_its_connection() {
    let db = Schema::create().await;
    let link = Proxy::start(db.server.port());
    let options =
        db.options.clone().port(link.port()).application_name(&format!("{}_idle", db.name));
    let pool = PgPoolOptions::new().acquire_timeout(MINUTE).idle_timeout(Duration::from_secs(1));
    let process =
        strict_on(&db, SqlSource::builder(pool.connect_lazy_with(options)).timeout(MINUTE)).await;
    process.fill("1").await;
    link.take_requests();
    let sessions = format!("pg_stat_activity WHERE application_name = '{}_idle'", db.name);
    until("its sessions have ended", async || db.count(&sessions).await == 0).await;
    assert_eq!(passes_through(&link), (0, 0));
    assert_eq!(process.cached("1").await, some("old"));
}

#[tokio::test]
async fn the_connection_is_renewed_as_the_pools_are() {
    let db = Schema::create().await;
    let (first, second) = (Proxy::start(db.server.port()), Proxy::start(db.server.port()));
    let pool = PgPoolOptions::new().acquire_timeout(MINUTE).max_lifetime(Duration::from_secs(1));
    let pool = pool.idle_timeout(HOUR).connect_lazy_with(db.options.clone().port(first.port()));
    let process = strict_on(&db, SqlSource::builder(pool.clone()).timeout(MINUTE)).await;
    process.fill("1").await;
    pool.set_connect_options(db.options.clone().port(second.port()));
    until("it has moved", async || {
        assert_eq!(process.cached("1").await, some("old"));
        passes_through(&second) != (0, 0)
    })
    .await;
}

#[tokio::test]
async fn without_the_function_reads_are_strict_all_the_same() {
    let db = Schema::create().await;
    let process = Process::strict(&db, local_store()).await;
    process.fill("1").await;
    db.run("DROP FUNCTION cascache_since").await;
    each_way_is_current(&process, async |script| drop(db.run(script).await)).await;
    process.source.sync().await.unwrap();
    assert_eq!(process.events.warnings("SqlSourceBuilder::migration"), 1);
    assert_eq!(process.users.stats().failed_pass_waits, 0);

    patient(&db).open().await.unwrap();
    assert_eq!(db.count("pg_proc WHERE proname = 'cascache_since'").await, 1);
}

#[cfg(feature = "postgres-tls")]
#[tokio::test]
async fn a_url_may_ask_for_tls() {
    let (server, certificate) =
        (Postgres::start(), cascache_servers::Certificate::issue("IP:127.0.0.1"));
    server.offer_tls(&certificate.identity());
    let authority = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&authority, certificate.authority()).unwrap();
    let url = format!("{}?sslmode=verify-full", server.url());
    let unknown = cascache_sql::PgSource::connect(&url).await.unwrap_err();
    assert!(unknown.to_string().contains("certificate"), "{unknown}");

    let url = format!("{url}&sslrootcert={}", authority.path().display());
    let source = cascache_sql::PgSource::connect(&url).await.unwrap().strict();
    let users = Cache::<u8>::builder("user").source(&source).in_memory(1).unwrap();
    users.get("1").await.unwrap();
    assert_eq!(users.stats().failed_pass_waits, 0);
    assert_ne!(server.query("SELECT count(*) FROM pg_stat_ssl WHERE ssl"), "0");
}
