//! A cache in a `static`, and two tests that use it in turn.

use std::sync::LazyLock;

use cascache::Cache;
use cascache_servers::{Proxy, Redis};
use tokio::sync::Mutex;

use crate::{
    deployments::builder,
    replicas::{cache, fill},
};

static ADDRESS: LazyLock<Proxy> = LazyLock::new(|| Proxy::start(0));
static USERS: LazyLock<Cache<String>> =
    LazyLock::new(|| cache(builder(&ADDRESS.url()).connect_lazy().unwrap()));
static TURN: Mutex<()> = Mutex::const_new(());

async fn take_a_turn(name: &str) {
    let (_turn, redis) = (TURN.lock().await, Redis::start());
    ADDRESS.point_at(redis.port());
    fill(&USERS, "42", name).await;
    USERS.invalidate("42").await.unwrap();
    assert_eq!((USERS.get("42").await.unwrap(), USERS.stats().store_errors), (None, 0));
}

#[tokio::test]
async fn one_test_uses_the_cache() {
    take_a_turn("Ada").await;
}

#[tokio::test]
async fn another_test_uses_the_cache() {
    take_a_turn("Grace").await;
}
