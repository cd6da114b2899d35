//! The testkit's suites, on every deployment.

use std::time::Duration;

use cascache_core::Split;
use cascache_redis::RedisStore;
use cascache_servers::Redis;
use cascache_testkit::{
    atomic_delete_suite, leases_suite, provider_suite, store_suite, version_store_suite,
};

use crate::deployments::{
    borrowing, builder, client, cluster, leases, own_pool, sentinel, shared_cluster,
    shared_sentinel, standalone,
};

const LEASE: Duration = Duration::from_secs(1);

/// Swaps a deployment's store for something made from it.
fn through<T, G>((store, guard): (RedisStore, G), make: impl Fn(&RedisStore) -> T) -> (T, G) {
    (make(&store), guard)
}

store_suite!(standalone_store: standalone().await);
store_suite!(cluster_store: cluster().await);
store_suite!(sentinel_store: sentinel().await);
store_suite!(own_pool_store: own_pool().await);
store_suite!(own_client_store: {
    let servers = Redis::start();
    (borrowing(client(&servers.url(), None).await).await, servers)
});
store_suite!(prefixed_store: {
    let servers = Redis::start();
    (builder(&servers.url()).key_prefix("team:").connect().await.unwrap(), servers)
});
store_suite!(split_store: through(standalone().await, |store| {
    Split::new(store.provider(), store.version_store())
}));

provider_suite!(standalone_provider: through(standalone().await, RedisStore::provider));
provider_suite!(cluster_provider: through(cluster().await, RedisStore::provider));
atomic_delete_suite!(standalone_deletes: through(standalone().await, RedisStore::provider));
atomic_delete_suite!(cluster_deletes: through(cluster().await, RedisStore::provider));

version_store_suite!(standalone_versions: through(standalone().await, RedisStore::version_store));
version_store_suite!(cluster_versions: through(cluster().await, RedisStore::version_store));

leases_suite!(standalone_leases: {
    let servers = Redis::start();
    (leases(&servers.url(), LEASE).await, servers)
});
leases_suite!(cluster_leases: {
    let servers = shared_cluster();
    (leases(&servers.url(), LEASE).await, servers)
});
leases_suite!(sentinel_leases: {
    let servers = shared_sentinel();
    (leases(&servers.url(), LEASE).await, servers)
});
