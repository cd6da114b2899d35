//! SQLite.

mod declared;
mod source;
mod watches;

use cascache_core::{Item, Provider, VersionStore};
use cascache_sql::sqlx::{
    self, AssertSqlSafe, ConnectOptions, Executor, SqliteConnection, SqlitePool,
    sqlite::{SqliteConnectOptions, SqlitePoolOptions, SqliteSynchronous},
};
use tempfile::TempDir;

use crate::fixture::{HOUR, MINUTE, hex};

/// A database file with the default journal, where readers and writers block each other most.
pub(crate) struct File {
    options: SqliteConnectOptions,
    _dir: TempDir,
}

impl Fixture for File {
    type Db = sqlx::Sqlite;

    const BLOCK_WRITERS: &str = "BEGIN IMMEDIATE";

    async fn new() -> Self {
        let dir = TempDir::new().unwrap();
        let options = SqliteConnectOptions::new().filename(dir.path().join("cache.db"));
        let options = options.create_if_missing(true).busy_timeout(MINUTE);
        Self { options: options.synchronous(SqliteSynchronous::Off), _dir: dir }
    }

    fn pool(&self) -> SqlitePool {
        SqlitePool::connect_lazy_with(self.options.clone())
    }

    async fn run(&self, script: &str) -> SqliteConnection {
        let mut connection = self.options.connect().await.unwrap();
        connection.execute(AssertSqlSafe(script)).await.unwrap();
        connection
    }

    async fn count(&self, rows: &str) -> i64 {
        let query = sqlx::query_scalar(AssertSqlSafe(format!("SELECT count(*) FROM {rows}")));
        query.fetch_one(&self.pool()).await.unwrap()
    }

    fn literal(bytes: &[u8]) -> String {
        format!("x'{}'", hex(bytes))
    }
}

shared_tests!(File);

cascache_testkit::store_suite!(in_memory: {
    let pool = SqlitePool::connect("sqlite::memory:").await.unwrap();
    // The database ends with its last connection, and a cancelled call can close one.
    let keeper = pool.acquire().await.unwrap().detach();
    (SqlBackend::builder(pool).timeout(MINUTE).open().await.unwrap().store(), keeper)
});

#[tokio::test]
async fn entries_and_deletes_outlive_the_pool_that_made_them() {
    let db = File::new().await;
    let pool = db.pool();
    let backend = SqlBackend::builder(pool.clone()).timeout(MINUTE).open().await.unwrap();
    backend.provider().set(Item::new("kept", "1".into(), HOUR)).await.unwrap();
    let reserved = backend.version_store().reserve(&["kept", "deleted"], HOUR).await.unwrap();
    backend.version_store().delete(&["deleted"]).await.unwrap();
    pool.close().await;

    let backend = db.open().await;
    let fences = backend.version_store().read(&["kept", "deleted"]).await.unwrap();
    assert_eq!(fences, [Some(reserved[0].fence), None]);
    assert_eq!(backend.provider().get("kept").await.unwrap().unwrap(), "1");
}

#[tokio::test]
async fn a_connection_that_was_left_in_a_transaction_proves_nothing() {
    let db = File::new().await;
    let pool = SqlitePoolOptions::new().max_connections(1).connect_lazy_with(db.options.clone());
    let backend = SqlBackend::builder(pool.clone()).timeout(MINUTE).sweep_interval(None);
    let fences = backend.open().await.unwrap().version_store();
    fences.reserve(&["a"], HOUR).await.unwrap();
    pool.execute("BEGIN").await.unwrap();
    let error = fences.delete(&["a"]).await.unwrap_err();
    assert!(error.to_string().contains("transaction"), "{error}");
    fences.read(&["a"]).await.unwrap_err();
    pool.execute("ROLLBACK").await.unwrap();
    fences.delete(&["a"]).await.unwrap();
}

#[tokio::test]
async fn a_delete_overtakes_values_that_wait_to_be_written() {
    let db = File::new().await;
    let backend = db.open().await;
    let (values, fences) = (backend.provider(), backend.version_store());
    fences.reserve(&["a"], HOUR).await.unwrap();
    db.run(
        "CREATE TABLE seen (written); CREATE TRIGGER see AFTER DELETE ON cascache_fences \
         BEGIN INSERT INTO seen SELECT key FROM cascache_values; END",
    )
    .await;
    let set = |key| values.set(Item::new(key, vec![7; 1 << 20].into(), HOUR));
    let (first, second, third, deleted) =
        tokio::join!(biased; set("1"), set("2"), set("3"), fences.delete(&["a"]));
    assert!(first.unwrap() && second.unwrap() && third.unwrap() && deleted.is_ok());
    assert!(db.count("seen").await <= 1, "the delete waited for more than the running write");
}

#[tokio::test]
async fn an_oversized_value_is_declined_and_empties_its_key() {
    let db = File::new().await;
    let values = db.open().await.provider();
    values.set(Item::new("a", "old".into(), HOUR)).await.unwrap();
    assert!(!values.set(Item::new("a", vec![0; (256 << 20) + 1].into(), HOUR)).await.unwrap());
    assert_eq!(values.get("a").await.unwrap(), None);
}

/// A cache in a `static`, and two tests that use it in turn.
mod statics {
    use cascache::Cache;
    use cascache_sql::{
        SqlBackend,
        sqlx::{SqliteConnection, SqlitePool},
    };
    use tokio::sync::Mutex;

    use crate::{caches::cache, fixture::MINUTE, runtimes::rename};

    /// The connection keeps the database, which is in memory.
    static USERS: Mutex<Option<(Cache<String>, SqliteConnection)>> = Mutex::const_new(None);

    async fn take_a_turn(name: &str) {
        let mut turn = USERS.lock().await;
        if turn.is_none() {
            let pool = SqlitePool::connect("sqlite::memory:").await.unwrap();
            let keeper = pool.acquire().await.unwrap().detach();
            let backend = SqlBackend::builder(pool).timeout(MINUTE).open().await.unwrap();
            *turn = Some((cache(backend.store()), keeper));
        }
        rename(&turn.as_ref().unwrap().0, name).await;
    }

    #[tokio::test]
    async fn one_test_uses_the_cache() {
        take_a_turn("Ada").await;
    }

    #[tokio::test]
    async fn another_test_uses_the_cache() {
        take_a_turn("Grace").await;
    }
}
