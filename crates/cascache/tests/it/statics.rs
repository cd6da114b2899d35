//! A cache in a `static`, and two tests that use it in turn.

use std::sync::LazyLock;

use cascache::Cache;
use tokio::sync::Mutex;

use crate::fixtures::fill;

static USERS: LazyLock<Mutex<Cache<String>>> =
    LazyLock::new(|| Mutex::new(Cache::builder("user").in_memory(10).unwrap()));

async fn take_a_turn(name: &'static str) {
    let users = USERS.lock().await;
    users.invalidate("42").await.unwrap();
    fill(&users, "42", name).await;
    assert_eq!(users.get("42").await.unwrap().unwrap(), name);
}

#[tokio::test]
async fn one_test_uses_the_cache() {
    take_a_turn("Ada").await;
}

#[tokio::test]
async fn another_test_uses_the_cache() {
    take_a_turn("Grace").await;
}
