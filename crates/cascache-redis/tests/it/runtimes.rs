//! One store on several Tokio runtimes: in turn, side by side, and after a long rest.

use std::{
    sync::{Arc, OnceLock},
    thread,
    time::Duration,
};

use cascache::{Cache, Split, codec::Utf8};
use cascache_core::{ErrorKind, Store, lease::Signal};
use cascache_redis::{RedisStore, RedisStoreBuilder};
use cascache_servers::{Flow, Proxy, Redis, RedisSentinel};
use futures_util::FutureExt;
use tokio::{
    runtime::{Builder, Runtime},
    sync::mpsc,
};

use crate::{
    deployments::{
        IMPATIENT, PATIENT, builder, client, connect, impatient, shared_cluster, shared_sentinel,
    },
    entries::{HOUR, fence, key, namespace, reserve},
    replicas::{cache, fill, read},
    waiting::eventually,
};

/// Long enough for a store to doubt what it knew before.
const REST: Duration = Duration::from_millis(2100);

/// What `#[tokio::test]` builds. It does nothing outside `block_on`.
fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

fn lazy(url: &str) -> RedisStore {
    builder(url).connect_lazy().unwrap()
}

/// Has `users` serve hits, and lose them to its own invalidation and to another replica's.
async fn serves_and_invalidates(users: &Cache<String>, other: &Cache<String>) {
    users.invalidate("42").await.unwrap();
    fill(users, "42", "first").await;
    assert_eq!(read(users, "42", "unused").await, "first");
    other.invalidate("42").await.unwrap();
    fill(users, "42", "second").await;
    users.invalidate("42").await.unwrap();
    assert_eq!(read(other, "42", "third").await, "third");
}

/// Runs two tests in turn, each on a runtime that ends with it, as `#[tokio::test]` does.
fn serves_two_tests(shared: &'static OnceLock<Cache<String>>, build: impl Fn() -> Cache<String>) {
    for _ in 0..2 {
        runtime().block_on(async {
            serves_and_invalidates(shared.get_or_init(&build), &build()).await;
        });
    }
}

#[test]
fn a_static_cache_serves_two_tests_on_every_deployment() {
    static CACHES: [OnceLock<Cache<String>>; 3] = [const { OnceLock::new() }; 3];
    let (redis, cluster, group) = (Redis::start(), shared_cluster(), shared_sentinel());
    for (shared, url) in CACHES.iter().zip([redis.url(), cluster.url(), group.url()]) {
        serves_two_tests(shared, || Cache::builder("static").build(lazy(&url), Utf8).unwrap());
    }
}

#[test]
fn a_static_cache_on_both_halves_serves_two_tests() {
    static USERS: OnceLock<Cache<String>> = OnceLock::new();
    let redis = Redis::start();
    serves_two_tests(&USERS, || {
        let store = lazy(&redis.url());
        cache(Split::new(store.provider(), store.version_store()))
    });
}

#[test]
fn a_static_near_cache_holds_a_lease_in_two_tests() {
    static USERS: OnceLock<Cache<String>> = OnceLock::new();
    let redis = Redis::start();
    let leased = || builder(&redis.url()).leases(IMPATIENT).connect_lazy().unwrap();
    let near = || Cache::builder("user").near_cache(10).build(leased(), Utf8).unwrap();
    for _ in 0..2 {
        runtime().block_on(async {
            let (users, writer) = (USERS.get_or_init(near), cache(leased()));
            serves_and_invalidates(users, &writer).await;
            eventually("a hit needs no round trip", async || {
                assert_eq!(read(users, "42", "third").await, "third");
                users.get("42").now_or_never().is_some_and(|hit| hit.unwrap().is_some())
            })
            .await;
            let subscribers = || redis.command(&["PUBSUB", "NUMSUB", "cas:4:user~0"]).text();
            eventually("both listen for pushes", async || subscribers().ends_with("\n2")).await;
            writer.invalidate("42").await.unwrap();
            assert_eq!(users.get("42").await.unwrap(), None);
        });
    }
}

#[test]
fn a_runtime_that_is_idle_holds_up_no_other() {
    let redis = Redis::start();
    let (users, other) = (cache(impatient(&redis.url())), cache(impatient(&redis.url())));
    let runtimes = [runtime(), runtime()];
    for runtime in runtimes.iter().cycle().take(4) {
        runtime.block_on(serves_and_invalidates(&users, &other));
    }
}

#[test]
fn runtimes_come_and_go_while_others_are_at_work() {
    let redis = Redis::start();
    let store = lazy(&redis.url());
    let work = |name: &str| {
        let key = [key(name)];
        for _ in 0..10 {
            runtime().block_on(async {
                let reserved = reserve(&store, &key[0]).await;
                assert_eq!(fence(&store, &key[0]).await, Some(reserved));
                store.invalidate(&key).await.unwrap();
                assert_eq!(fence(&store, &key[0]).await, None);
            });
        }
    };
    thread::scope(|scope| drop(["a", "b", "c"].map(|name| scope.spawn(move || work(name)))));
    let is_alone = async || redis.info("connected_clients").unwrap() == "1";
    runtime().block_on(eventually("the connections have ended with their runtimes", is_alone));
}

#[test]
fn lease_pushes_arrive_on_the_next_runtime() {
    let redis = Redis::start();
    let leases = builder(&redis.url()).leases(HOUR).connect_lazy().unwrap().leases().unwrap();
    for _ in 0..2 {
        runtime().block_on(async {
            let (namespace, (sender, mut signals)) = (namespace(), mpsc::unbounded_channel());
            let steps = async {
                leases.roster(&namespace).await.unwrap();
                signals.recv().await;
                leases.append(&namespace, "entry".into()).await.unwrap();
                while !matches!(signals.recv().await, Some(Signal::Appended { .. })) {}
            };
            tokio::select! {
                () = leases.watch(&namespace, Arc::new(move |it| drop(sender.send(it)))) => panic!(),
                done = tokio::time::timeout(PATIENT, steps) => done.unwrap(),
            }
        });
    }
}

#[test]
fn the_users_client_is_left_to_its_own_runtime() {
    let (redis, home) = (Redis::start(), runtime());
    let store = home.block_on(async {
        let store = RedisStoreBuilder::from_client(client(&redis.url(), None).await);
        store.timeout(IMPATIENT).connect().await.unwrap()
    });
    let reserved = runtime().block_on(reserve(&store, &key("42")));
    assert_eq!(home.block_on(fence(&store, &key("42"))), Some(reserved));
}

#[test]
fn a_call_outside_any_runtime_is_an_error() {
    let error = lazy("redis://127.0.0.1:1").read(&[key("42")]).now_or_never().unwrap().unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config);
    assert!(error.to_string().contains("Tokio runtime"), "{error}");
}

#[test]
fn a_runtime_that_slept_through_a_failover_does_not_read_the_old_primary() {
    let (group, sleeper) = (RedisSentinel::start(), runtime());
    group.servers[0].command(&["ACL", "SETUSER", "default", "-slaveof", "-replicaof"]);
    let store = lazy(&group.url());
    sleeper.block_on(reserve(&store, &key("42")));
    group.fail_over();
    runtime()
        .block_on(async { connect(&group.url()).await.invalidate(&[key("42")]).await })
        .unwrap();

    thread::sleep(REST);
    assert_eq!(sleeper.block_on(fence(&store, &key("42"))), None);
}

#[test]
fn a_runtime_that_runs_only_during_calls_finds_redis_again() {
    let mut redis = Redis::start();
    redis.kill();
    let store = builder(&redis.url()).timeout(IMPATIENT / 2).connect_lazy().unwrap();
    let sleeper = runtime();
    let read = || sleeper.block_on(store.read(&[key("42")]));
    read().unwrap_err();

    redis.restart();
    let recovers = (0..5).any(|_| {
        thread::sleep(REST);
        read().is_ok()
    });
    assert!(recovers);
}

#[test]
fn the_next_runtime_repeats_what_the_last_one_invalidated_on_the_old_primary() {
    let group = RedisSentinel::start();
    group.servers[0].command(&["ACL", "SETUSER", "default", "-slaveof", "-replicaof"]);
    let news = Proxy::start(group.sentinels[0].port());
    let late = format!("redis-sentinel://127.0.0.1:{}?sentinelServiceName=main", news.port());
    let (late, key) = (lazy(&late), [key("42")]);
    runtime().block_on(async {
        reserve(&late, &key[0]).await;
        news.set(Flow::Closed);
        group.fail_over();
        let prompt = connect(&group.url()).await;
        let reserved = reserve(&prompt, &key[0]).await;
        late.invalidate(&key).await.unwrap();
        assert_eq!(fence(&prompt, &key[0]).await, Some(reserved), "this is the window");
    });

    news.set(Flow::Open);
    assert_eq!(runtime().block_on(fence(&late, &key[0])), None);
}
