//! Stores on each kind of deployment, with the servers that must outlive them.

use std::{
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use cascache_core::{Store, lease::Leases};
use cascache_redis::{
    RedisStore, RedisStoreBuilder,
    fred::{prelude::*, types::RespVersion},
};
use cascache_servers::{Redis, RedisCluster, RedisSentinel};

/// Long enough that a busy machine never looks like a dead server.
pub(crate) const PATIENT: Duration = Duration::from_secs(30);

pub(crate) fn builder(url: &str) -> RedisStoreBuilder {
    RedisStore::builder(url).timeout(PATIENT)
}

pub(crate) async fn connect(url: &str) -> RedisStore {
    builder(url).connect().await.unwrap()
}

pub(crate) const IMPATIENT: Duration = Duration::from_secs(1);

/// A store that gives up soon, for tests that wait out its deadline.
pub(crate) fn impatient(url: &str) -> RedisStore {
    RedisStore::builder(url).timeout(IMPATIENT).connect_lazy().unwrap()
}

pub(crate) async fn leases(url: &str, length: Duration) -> Arc<dyn Leases> {
    builder(url).leases(length).connect().await.unwrap().leases().unwrap()
}

pub(crate) async fn standalone() -> (RedisStore, Redis) {
    let redis = Redis::start();
    (connect(&redis.url()).await, redis)
}

pub(crate) async fn cluster() -> (RedisStore, Arc<RedisCluster>) {
    let cluster = shared_cluster();
    (connect(&cluster.url()).await, cluster)
}

pub(crate) async fn sentinel() -> (RedisStore, Arc<RedisSentinel>) {
    let group = shared_sentinel();
    (connect(&group.url()).await, group)
}

/// A connected client, as a service would have. It reconnects only with a `policy`.
pub(crate) async fn client(url: &str, policy: Option<ReconnectPolicy>) -> Client {
    let client = Client::new(Config::from_url(url).unwrap(), None, None, policy);
    client.init().await.unwrap();
    client
}

pub(crate) async fn borrowing(client: Client) -> RedisStore {
    RedisStoreBuilder::from_client(client).timeout(PATIENT).connect().await.unwrap()
}

/// A pool that speaks RESP3, unlike the store's own connections.
pub(crate) async fn own_pool() -> (RedisStore, (Pool, Redis)) {
    let redis = Redis::start();
    let config = Config { version: RespVersion::RESP3, ..Config::from_url(&redis.url()).unwrap() };
    let pool = Builder::from_config(config).build_pool(2).unwrap();
    pool.init().await.unwrap();
    let store = RedisStoreBuilder::from_pool(pool.clone()).timeout(PATIENT).connect().await;
    (store.unwrap(), (pool, redis))
}

/// For tests that break nothing.
pub(crate) fn shared_cluster() -> Arc<RedisCluster> {
    static RUNNING: Mutex<Weak<RedisCluster>> = Mutex::new(Weak::new());
    share(&RUNNING, RedisCluster::start)
}

/// For tests that break nothing.
pub(crate) fn shared_sentinel() -> Arc<RedisSentinel> {
    static RUNNING: Mutex<Weak<RedisSentinel>> = Mutex::new(Weak::new());
    share(&RUNNING, RedisSentinel::start)
}

/// Tests that overlap share servers, and the last one to finish stops them.
fn share<T>(running: &Mutex<Weak<T>>, start: fn() -> T) -> Arc<T> {
    let mut running = running.lock().unwrap();
    let servers = running.upgrade().unwrap_or_else(|| Arc::new(start()));
    *running = Arc::downgrade(&servers);
    servers
}
