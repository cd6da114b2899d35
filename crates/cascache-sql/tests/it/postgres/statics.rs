//! A cache in a `static`, and two tests that use it in turn.

use std::sync::LazyLock;

use cascache::Cache;
use cascache_servers::Proxy;
use cascache_sql::sqlx::postgres::PgConnectOptions;
use tokio::sync::{Mutex, OnceCell};

use super::{pool, replica, shared_server};
use crate::runtimes::rename;

static ADDRESS: LazyLock<Proxy> = LazyLock::new(|| Proxy::start(0));
static USERS: OnceCell<Cache<String>> = OnceCell::const_new();
static TURN: Mutex<()> = Mutex::const_new(());

async fn take_a_turn(name: &str) {
    let (_turn, server) = (TURN.lock().await, shared_server());
    ADDRESS.point_at(server.port());
    let direct: PgConnectOptions = server.url().parse().unwrap();
    // It also creates the tables, if the server is new.
    let other = replica(pool(direct.clone())).await;
    rename(USERS.get_or_init(|| replica(pool(direct.port(ADDRESS.port())))).await, name).await;
    assert_eq!(other.get("42").await.unwrap().unwrap(), name);
}

#[tokio::test]
async fn one_test_uses_the_cache() {
    take_a_turn("Ada").await;
}

#[tokio::test]
async fn another_test_uses_the_cache() {
    take_a_turn("Grace").await;
}
