//! A cache in a `static`, and two tests that use it in turn.

use std::sync::LazyLock;

use cascache::Cache;
use cascache_servers::{Memcached, Proxy};
use tokio::sync::Mutex;

use crate::{cache::cache, patient, runtimes::rename};

static ADDRESS: LazyLock<Proxy> = LazyLock::new(|| Proxy::start(0));
static USERS: LazyLock<Cache<String>> =
    LazyLock::new(|| cache(patient([format!("127.0.0.1:{}", ADDRESS.port())]).store()));
static TURN: Mutex<()> = Mutex::const_new(());

async fn take_a_turn(name: &str) {
    let (_turn, server) = (TURN.lock().await, Memcached::start());
    ADDRESS.point_at(server.port());
    rename(&USERS, name).await;
}

#[tokio::test]
async fn one_test_uses_the_cache() {
    take_a_turn("Ada").await;
}

#[tokio::test]
async fn another_test_uses_the_cache() {
    take_a_turn("Grace").await;
}
