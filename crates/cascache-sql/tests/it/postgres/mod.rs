//! PostgreSQL.

mod pooler;
mod sessions;
mod source;
mod standby;
mod statics;

use std::{
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicU32, Ordering},
    },
    time::Duration,
};

use cascache::Cache;
use cascache_core::{Item, Provider, VersionStore};
use cascache_servers::Postgres;
use cascache_sql::sqlx::{
    self, AssertSqlSafe, ConnectOptions, Executor, PgConnection, PgPool,
    postgres::{PgConnectOptions, PgPoolOptions},
};
use cascache_testkit::{Checker, Run};
use tokio::task::JoinSet;

use crate::{
    caches, cases,
    fixture::{HOUR, MINUTE, hex},
    runtimes,
};

/// A schema of its own, on a server that the tests running at the time share.
pub(crate) struct Schema {
    name: String,
    options: PgConnectOptions,
    server: Arc<Postgres>,
}

/// The condition for a session that waits for a lock.
const STUCK: &str = "wait_event_type = 'Lock'";

impl Schema {
    /// The rows of `pg_stat_activity` for its sessions that meet `condition`.
    fn sessions(&self, condition: &str) -> String {
        format!("pg_stat_activity WHERE application_name = '{}' AND {condition}", self.name)
    }
}

fn shared_server() -> Arc<Postgres> {
    static RUNNING: Mutex<Weak<Postgres>> = Mutex::new(Weak::new());
    let mut running = RUNNING.lock().unwrap_or_else(|poisoned| poisoned.into_inner());
    let server = running.upgrade().unwrap_or_else(|| Arc::new(Postgres::start()));
    *running = Arc::downgrade(&server);
    server
}

fn pool(options: PgConnectOptions) -> PgPool {
    PgPoolOptions::new().max_connections(4).acquire_timeout(MINUTE).connect_lazy_with(options)
}

/// A cache in a process of its own.
async fn replica(pool: PgPool) -> Cache<String> {
    caches::cache(SqlBackend::builder(pool).timeout(MINUTE).open().await.unwrap().store())
}

async fn until_more_hits_and_writes(run: &Run) {
    let before = run.report();
    caches::until("hits and invalidations resume", async || {
        let now = run.report();
        now.hits >= before.hits + 200 && now.writes >= before.writes + 20
    })
    .await;
}

impl Fixture for Schema {
    type Db = sqlx::Postgres;

    const BLOCK_WRITERS: &str = "BEGIN; LOCK cascache_fences";

    async fn new() -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let (server, name) =
            (shared_server(), format!("s{}", NEXT.fetch_add(1, Ordering::Relaxed)));
        let options: PgConnectOptions = server.url().parse().unwrap();
        let options = options.application_name(&name).options([("search_path", &name)]);
        let schema = Self { name, options, server };
        schema.run(&format!("CREATE SCHEMA {}", schema.name)).await;
        schema
    }

    fn pool(&self) -> PgPool {
        pool(self.options.clone())
    }

    async fn run(&self, script: &str) -> PgConnection {
        let mut connection = self.options.connect().await.unwrap();
        connection.execute(AssertSqlSafe(script)).await.unwrap();
        connection
    }

    async fn count(&self, rows: &str) -> i64 {
        let query = sqlx::query_scalar(AssertSqlSafe(format!("SELECT count(*) FROM {rows}")));
        query.fetch_one(&self.pool()).await.unwrap()
    }

    fn literal(bytes: &[u8]) -> String {
        format!("'\\x{}'", hex(bytes))
    }
}

shared_tests!(Schema);

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_serializable_pool_loses_no_call_to_a_race() {
    let mut db = Schema::new().await;
    db.options = db.options.options([("default_transaction_isolation", "serializable")]);
    cases::overlapping_batches_never_deadlock(db).await;
}

#[test]
fn a_pool_that_tests_no_connection_serves_one_runtime_after_another() {
    let untested = PgPoolOptions::new().test_before_acquire(false).acquire_timeout(MINUTE);
    runtimes::serves_in_turn(|db: &Schema| untested.connect_lazy_with(db.options.clone()));
}

#[tokio::test]
async fn values_that_are_slow_to_write_leave_a_connection_for_invalidations() {
    let db = Schema::new().await;
    let backend = db.builder().timeout(Duration::from_secs(10)).sweep_interval(None);
    let backend = backend.open().await.unwrap();
    let (values, users) = (backend.provider(), caches::cache(backend.store()));
    let large = || Item::new("large", vec![7; 1 << 20].into(), HOUR);
    values.set(large()).await.unwrap();
    let _blocker = db.run("BEGIN; SELECT FROM cascache_values FOR UPDATE").await;
    users.put("42", "old".into()).await.unwrap();

    // Those that are given up on still have their connections.
    for _ in 0..2 {
        let mut writes = JoinSet::new();
        for _ in 0..4 {
            let (values, item) = (values.clone(), large());
            writes.spawn(async move { values.set(item).await });
        }
        let stuck = db.sessions(STUCK);
        caches::until("the writes are stuck", async || db.count(&stuck).await >= 3).await;
        users.invalidate("42").await.unwrap();
        assert!(writes.try_join_next().is_none(), "the invalidation waited for a write");
    }
}

#[tokio::test]
async fn tables_that_exist_need_no_right_to_create_any() {
    let db = Schema::new().await;
    let name = &db.name;
    db.run(&format!("CREATE ROLE {name} LOGIN; GRANT USAGE ON SCHEMA {name} TO {name}")).await;
    let open =
        || SqlBackend::builder(pool(db.options.clone().username(name))).timeout(MINUTE).open();
    let error = open().await.unwrap_err();
    assert!(error.to_string().contains("allow creating them"), "{error}");

    db.open().await;
    let rights = "SELECT, INSERT, UPDATE, DELETE";
    db.run(&format!("GRANT {rights} ON cascache_values, cascache_fences TO {name}")).await;
    let fences = open().await.unwrap().version_store();
    assert!(fences.reserve(&["a"], HOUR).await.unwrap()[0].created);
    fences.delete(&["a"]).await.unwrap();
}

#[tokio::test]
async fn debug_output_holds_no_password() {
    let mut db = Schema::new().await;
    db.options = db.options.password("hunter2");
    let printed = format!("{:?} {:?}", db.builder(), db.open().await.store());
    assert!(printed.contains("cascache_fences") && !printed.contains("hunter2"), "{printed}");
}

#[tokio::test]
async fn a_crash_keeps_entries_and_deletes_even_with_asynchronous_commit() {
    let mut server = Postgres::start();
    let options: PgConnectOptions = server.url().parse().unwrap();
    let mut admin = options.connect().await.unwrap();
    admin.execute("ALTER SYSTEM SET wal_writer_delay = '10s'").await.unwrap();
    server.restart();
    let pool = pool(options.options([("synchronous_commit", "off")]));
    let backend = SqlBackend::builder(pool.clone()).timeout(MINUTE).sweep_interval(None);
    let backend = backend.open().await.unwrap();
    let (values, fences) = (backend.provider(), backend.version_store());
    values.set(Item::new("kept", "1".into(), HOUR)).await.unwrap();
    let kept = fences.reserve(&["kept", "deleted"], HOUR).await.unwrap()[0].fence;
    pool.execute("CHECKPOINT").await.unwrap();
    fences.delete(&["deleted"]).await.unwrap();

    server.restart();
    assert_eq!(fences.read(&["kept", "deleted"]).await.unwrap(), [Some(kept), None]);
    assert_eq!(values.get("kept").await.unwrap().unwrap(), "1");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_crash_under_load_makes_nothing_stale() {
    let mut server = Postgres::start();
    let mut replicas = Vec::new();
    for _ in 0..2 {
        replicas.push(replica(pool(server.url().parse().unwrap())).await);
    }
    let run = Checker::new(2).start_caches(&replicas);
    until_more_hits_and_writes(&run).await;
    server.restart();
    until_more_hits_and_writes(&run).await;
    run.stop().await.assert_clean();
}

#[tokio::test]
async fn a_standby_is_refused() {
    let mut server = Postgres::start();
    server.restart_as_standby();
    let backend = SqlBackend::builder(pool(server.url().parse().unwrap())).timeout(MINUTE);
    let error = backend.open().await.unwrap_err();
    assert!(error.to_string().contains("use the primary"), "{error}");
}
