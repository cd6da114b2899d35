//! Poolers, stores and standbys around the source.

use std::time::Duration;

use cascache::{Cache, ErrorKind, Split, Store, event::Gap, quickcache::QuickCacheProvider};
use cascache_memcached::MemcachedBackend;
use cascache_redis::RedisStore;
use cascache_servers::{Memcached, PgBouncer, Postgres, PostgresPair, Redis, Replication};
use cascache_sql::{
    SqlBackend, SqlSource,
    sqlx::{ConnectOptions, PgPool, postgres::PgConnectOptions},
};

use super::super::{Schema, pool};
use crate::{
    caches::until,
    fixture::{HOUR, MINUTE},
    source::{
        Site, USERS,
        load::nothing_is_stale,
        process::{Process, local_store, rename, some, watch},
        strict::each_way_is_current,
    },
};

/// How the caches of a run keep their promise.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Promise {
    FromCommit,
    Strict,
}

async fn process(
    (pool, promise): (PgPool, Promise),
    group: &str,
    near: bool,
    store: impl Store,
) -> Process<Schema> {
    let source = SqlSource::builder(pool.clone()).timeout(MINUTE).group(group);
    let source = source.open().await.unwrap();
    let source = if promise == Promise::Strict { source.strict() } else { source };
    source.install(&watch()).await.unwrap();
    let cache = Cache::builder("user");
    let cache = if near { cache.near_cache(100) } else { cache };
    let process = Process::assemble(pool, source, cache, store);
    process.source.sync().await.unwrap();
    process
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn nothing_is_stale_on_any_topology_through_a_pooler() {
    on_every_topology("service", Promise::FromCommit).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn strict_reads_are_current_on_any_topology_through_a_pooler() {
    on_every_topology("reader", Promise::Strict).await;
}

/// Two replicas go through PgBouncer, as a role that owns a schema and nothing else.
async fn on_every_topology(role: &str, promise: Promise) {
    let server = super::super::shared_server();
    server.query(&format!("CREATE ROLE {role} LOGIN; CREATE SCHEMA AUTHORIZATION {role}"));
    let (pooler, redis) = (PgBouncer::start_as(&server, role), Redis::start());
    let memcached = Memcached::start();
    let connect = || pool(pooler.url().parse().unwrap());
    Schema::execute(&mut connect().acquire().await.unwrap(), USERS).await.unwrap();
    let writer = connect();
    let write = async |script: &str| {
        Schema::execute(&mut writer.acquire().await.unwrap(), script).await.unwrap();
    };
    let check = async |replicas: &[Process<Schema>]| match promise {
        Promise::FromCommit => nothing_is_stale(replicas).await,
        Promise::Strict => {
            for replica in replicas {
                each_way_is_current(replica, write).await;
            }
        }
    };

    for topology in ["redis", "near", "leases", "local values", "memcached", "sql"] {
        let mut replicas = Vec::new();
        for _ in 0..2 {
            let plain = RedisStore::builder(redis.url()).timeout(MINUTE);
            replicas.push(match topology {
                "redis" | "near" => {
                    let store = plain.connect().await.unwrap();
                    process((connect(), promise), topology, topology == "near", store).await
                }
                "leases" => {
                    let store = plain.leases(Duration::from_secs(1)).connect().await.unwrap();
                    process((connect(), promise), topology, true, store).await
                }
                "local values" => {
                    let fences = plain.connect().await.unwrap().version_store();
                    let store = Split::new(QuickCacheProvider::new(100), fences);
                    process((connect(), promise), topology, false, store).await
                }
                "memcached" => {
                    let client = MemcachedBackend::builder([memcached.address()]).timeout(MINUTE);
                    process((connect(), promise), topology, false, client.build().unwrap().store())
                        .await
                }
                _ => {
                    // The pooler has three connections, and two writers must not hold them all.
                    let backend = SqlBackend::builder(connect()).timeout(MINUTE).open().await;
                    process((connect(), promise), topology, false, backend.unwrap().store()).await
                }
            });
        }
        check(&replicas).await;
    }
    check(&[process((connect(), promise), "local", false, local_store()).await]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_loader_can_wait_for_a_standby_and_a_failover_or_a_crash_clears_the_cache() {
    let pair = PostgresPair::start(Replication::Asynchronous);
    pair.primary.query(USERS);
    let mut pooler = PgBouncer::start(&pair.primary);
    let primary = pool(pooler.url().parse().unwrap());
    let source = SqlSource::builder(primary.clone()).timeout(MINUTE).max_wait(MINUTE);
    let source = source.poll_interval(HOUR).open().await.unwrap();
    source.install(&watch()).await.unwrap();
    let store = local_store();
    let process = Process::<Schema>::assemble(primary, source, Cache::builder("user"), store);
    let source = &process.source;
    let standby: PgConnectOptions = pair.standby.url().parse().unwrap();
    let refused = SqlSource::open(pool(standby.clone())).await.unwrap_err();
    assert_eq!(refused.kind(), ErrorKind::Config, "{refused}");
    let mut standby = standby.connect().await.unwrap();

    pair.cut_off();
    let unflushed = format!("SET LOCAL synchronous_commit = off; {}", rename("new"));
    source.commit_strict(process.begin(&unflushed).await).await.unwrap();
    let late = source.wait_for_standby(&mut standby, Duration::from_millis(200)).await;
    assert!(late.unwrap_err().to_string().contains("did not catch up"));
    pair.reconnect();
    source.wait_for_standby(&mut standby, MINUTE).await.unwrap();
    assert_eq!(pair.standby.query("SELECT name FROM users WHERE id = 1"), "new");
    source.wait_for_standby(&mut process.pool.acquire().await.unwrap(), MINUTE).await.unwrap();
    Schema::execute(&mut standby, "BEGIN ISOLATION LEVEL REPEATABLE READ").await.unwrap();
    let frozen = source.wait_for_standby(&mut standby, MINUTE).await.unwrap_err();
    assert!(frozen.to_string().contains("old snapshot"), "{frozen}");
    drop(standby);

    pair.cut_off();
    pair.primary.query(&rename("lost"));
    source.sync().await.unwrap();
    process.fill("1").await;
    let promoted: Postgres = pair.fail_over();
    // The new primary's transactions overtake the old one's before anyone looks.
    promoted.query(&"BEGIN; SELECT pg_current_xact_id(); COMMIT; ".repeat(100));
    pooler.point_at(&promoted);
    until("the source is back", async || source.sync().await.is_ok()).await;
    assert_eq!(process.events.last_gap(), Some(Gap::Rewound));
    assert_eq!((process.cached("1").await, process.read("1").await), (None, some("new")));

    // A crash loses the commits that were not flushed, and the server goes on as the same one.
    process.fill("1").await;
    promoted.crash();
    promoted.query(&"BEGIN; SELECT pg_current_xact_id(); COMMIT; ".repeat(100));
    until("the source is back", async || source.sync().await.is_ok()).await;
    assert_eq!((process.cached("1").await, process.events.last_gap()), (None, Some(Gap::Altered)));
}
