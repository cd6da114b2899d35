//! Redis is down, hung, unreachable, still loading, or no longer a primary.

use std::{
    convert::Infallible,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    time::Duration,
};

use cascache::Cache;
use cascache_core::Store;
use cascache_redis::RedisStore;
use cascache_servers::{Flow, Proxy, Redis, Reply};
use futures_util::{FutureExt, future::join_all, poll};

use crate::{
    deployments::{builder, connect, impatient},
    entries::{HOUR, key, reserve},
    replicas::{Traffic, cache, fill, read},
    waiting::eventually,
};

const RECOVERY: Duration = Duration::from_secs(5);

/// Checks what must hold for as long as Redis is away.
async fn assert_rides_it_out(store: &RedisStore, users: &Cache<String>) {
    let key = [key("42")];
    eventually("calls fail without waiting", async || {
        drop(store.read(&key).await);
        store.read(&key).now_or_never().is_some_and(|result| result.is_err())
    })
    .await;
    assert!(users.get("42").await.is_err());

    let loads = AtomicU32::new(0);
    let load = || async {
        loads.fetch_add(1, Ordering::Relaxed);
        tokio::time::sleep(Duration::from_millis(50)).await;
        Ok::<_, Infallible>("from the source".to_owned())
    };
    let values = join_all((0..100).map(|_| users.get_or_load("42", load))).await;
    assert!(values.into_iter().all(|value| value.unwrap() == "from the source"));
    assert!(loads.into_inner() <= 20, "callers share loads");
}

/// Runs the checker through an outage that `set_away` begins and ends.
async fn survives(url: &str, mut set_away: impl FnMut(bool)) {
    let store = impatient(url);
    let users = cache(store.clone());
    let traffic = Traffic::start([store.clone(), impatient(url)]).await;

    set_away(true);
    traffic.suffers().await;
    assert_rides_it_out(&store, &users).await;
    set_away(false);
    assert!(fill(&users, "42", "back").await < RECOVERY);
    traffic.finish().await;
}

async fn survives_flow(flow: Flow) {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    survives(&proxy.url(), |away| proxy.set(if away { flow } else { Flow::Open })).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn redis_is_killed() {
    let mut redis = Redis::start();
    survives(&redis.url(), |away| if away { redis.kill() } else { redis.restart() }).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn redis_hangs() {
    let mut redis = Redis::start();
    survives(&redis.url(), |away| if away { redis.freeze() } else { redis.thaw() }).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn packets_vanish() {
    survives_flow(Flow::Blackhole).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn replies_vanish() {
    survives_flow(Flow::DropReplies).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn commands_arrive_long_after_their_deadline() {
    survives_flow(Flow::Stalled).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn redis_turns_read_only() {
    // A primary that never answers leaves the replica's data as it is.
    let (redis, mut primary) = (Redis::start(), Redis::start());
    primary.freeze();
    let port = primary.port().to_string();
    survives(&redis.url(), |away| {
        redis.command(&if away {
            ["REPLICAOF", "127.0.0.1", &port]
        } else {
            ["REPLICAOF", "NO", "ONE"]
        });
    })
    .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn redis_is_loading() {
    // Loading takes a minute, and Redis answers after each key.
    let slowly = "--key-load-delay 20000 --loading-process-events-interval-bytes 1024 \
                  --rdbcompression no --enable-debug-command yes";
    let redis = Arc::new(Redis::start_with(&slowly.split(' ').collect::<Vec<_>>()));
    redis.command(&["DEBUG", "POPULATE", "3000", "filler", "1024"]);
    let store = connect(&redis.url()).await;
    let users = cache(store.clone());
    let traffic = Traffic::start([store.clone(), connect(&redis.url()).await]).await;

    let reloading = Arc::clone(&redis);
    let reload = tokio::task::spawn_blocking(move || reloading.command(&["DEBUG", "RELOAD"]));
    eventually("Redis says that it is loading", async || {
        assert_eq!(read(&users, "42", "ann").await, "ann");
        users.get("42").await.is_err_and(|error| error.to_string().contains("LOADING"))
    })
    .await;
    traffic.suffers().await;
    redis.command(&["CONFIG", "SET", "key-load-delay", "0"]);
    reload.await.unwrap();
    traffic.finish().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn redis_is_down_at_start_up() {
    let mut redis = Redis::start();
    redis.kill();
    let store = impatient(&redis.url());
    let users = cache(store.clone());
    assert_rides_it_out(&store, &users).await;

    redis.restart();
    assert!(fill(&users, "42", "ann").await < RECOVERY);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn connections_are_cut_again_and_again() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let traffic = Traffic::start([proxy.url(), proxy.url()].map(|url| impatient(&url))).await;
    for _ in 0..5 {
        proxy.cut();
        traffic.flows().await;
    }
    traffic.finish().await;
}

#[tokio::test]
async fn commands_that_wait_for_redis_are_bounded() {
    let mut redis = Redis::start();
    redis.freeze();
    let leases = builder(&redis.url()).timeout(HOUR).leases(HOUR).connect_lazy();
    let leases = leases.unwrap().leases().unwrap();
    let namespace = crate::entries::namespace();
    let mut waiting: Vec<_> = (0..65_536).map(|_| leases.roster(&namespace)).collect();
    for call in &mut waiting {
        assert!(poll!(call).is_pending());
    }
    let error = pin!(leases.roster(&namespace)).await.unwrap_err();
    assert!(error.to_string().contains("65536 commands"), "{error}");
}

#[tokio::test]
async fn a_replica_is_never_read() {
    let (primary, replica) = (Redis::start(), Redis::start());
    replica.replicate(&primary);
    reserve(&connect(&primary.url()).await, &key("42")).await;
    eventually("it is replicated", async || replica.command(&["DBSIZE"]) == Reply::Integer(1))
        .await;
    for detect_rollbacks in [true, false] {
        let store = builder(&replica.url()).detect_rollbacks(detect_rollbacks).connect_lazy();
        let error = store.unwrap().read(&[key("42")]).await.unwrap_err();
        assert!(error.to_string().contains("is a replica"), "{error}");
    }
}
