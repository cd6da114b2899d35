//! Passwords and ACLs.

use std::{fs, slice, sync::Arc, time::Duration};

use cascache_core::{
    ErrorKind, Namespace, Store, VersionStore, WriteOutcome,
    lease::{MemberId, Signal},
};
use cascache_redis::RedisStoreBuilder;
use cascache_servers::{Redis, RedisCluster, RedisSentinel, Reply};
use futures_util::future::join_all;
use tokio::sync::mpsc;

use crate::{
    deployments::{builder, connect},
    entries::{HOUR, fence, key, keys, namespace, reserve, sized_write},
};

pub(crate) fn as_user(url: &str, login: &str) -> String {
    url.replace("://", &format!("://{login}@"))
}

/// Makes a user by running the command that the manual gives for it.
pub(crate) fn add_documented_user(redis: &Redis, name: &str) {
    let manual = fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/README.md"));
    let manual = manual.unwrap();
    let command = &manual[manual.find(&format!("ACL SETUSER {name} ")).unwrap()..];
    redis.command(&command.split("```").next().unwrap().split_whitespace().collect::<Vec<_>>());
}

/// Makes the store send every command that it has.
pub(crate) async fn exercise(store: RedisStoreBuilder) {
    let store = store.leases(HOUR).connect().await.unwrap();
    store.check().await.unwrap();
    let (keys, tag) = (keys("{slot}", 4), namespace().tag("org").unwrap());
    let mut write = sized_write(&keys[0], reserve(&store, &keys[0]).await, 8);
    write.requires.push((tag.clone(), reserve(&store, &tag).await));
    assert_eq!(store.write(slice::from_ref(&write)).await.unwrap(), [WriteOutcome::Stored]);
    store.reserve(&keys, HOUR).await.unwrap();
    assert!(store.read(&keys).await.unwrap().iter().all(|slot| slot.live_fence().is_some()));
    assert!(store.fences(&keys).await.unwrap().iter().all(Option::is_some));
    store.version_store().extend(&[tag.as_str()], HOUR).await.unwrap();
    store.discard(&[(write.key, write.frame)]).await.unwrap();
    store.invalidate(&keys).await.unwrap();
    store.clear(&namespace()).await.unwrap();
    assert_eq!(fence(&store, &tag).await, None);

    let (leases, namespace, member) = (store.leases().unwrap(), namespace(), MemberId::from_u64(1));
    let (sender, mut signals) = mpsc::unbounded_channel();
    let steps = async {
        signals.recv().await;
        let head = leases.renew(&namespace, member, None).await.unwrap().head;
        // Enough to trim the log.
        for _ in 0..20 {
            leases.append(&namespace, vec![0; 64 * 1024].into()).await.unwrap();
        }
        while !matches!(signals.recv().await, Some(Signal::Appended { .. })) {}
        leases.renew(&namespace, member, Some(head)).await.unwrap();
        leases.resign(&namespace, member).await.unwrap();
    };
    tokio::select! {
        () = leases.watch(&namespace, Arc::new(move |signal| drop(sender.send(signal)))) => panic!(),
        done = tokio::time::timeout(Duration::from_secs(60), steps) => done.unwrap(),
    }
}

#[tokio::test]
async fn the_documented_acl_is_enough_on_every_deployment() {
    let (redis, cluster, group) = (Redis::start(), RedisCluster::start(), RedisSentinel::start());
    let servers = || [&redis].into_iter().chain(&cluster.nodes).chain(&group.servers);
    servers().for_each(|server| add_documented_user(server, "cascache"));
    add_documented_user(&group.sentinels[0], "cascache-sentinel");
    let slot = cluster.slot("slot");
    let owner = RedisCluster::first_owner(slot);
    cluster.begin_migration(slot, owner, (owner + 1) % 3);

    let sentinel_login = "&sentinelUsername=cascache-sentinel&sentinelPassword=secret";
    for url in [redis.url() + "/1", cluster.url(), group.url() + sentinel_login] {
        exercise(builder(&as_user(&url, "cascache:secret"))).await;
    }
    for server in servers().chain(&group.sentinels) {
        assert_eq!(server.command(&["ACL", "LOG"]), Reply::Array(Vec::new()), "a denial");
    }
}

#[tokio::test]
async fn a_password_may_hold_any_character_and_a_wrong_one_is_not_shown() {
    let redis = Redis::start_with(&["--requirepass", "p@ss/wörd"]);
    reserve(&connect(&as_user(&redis.url(), ":p%40ss%2Fw%C3%B6rd")).await, &key("42")).await;

    for url in [redis.url(), as_user(&redis.url(), ":hunter2"), as_user(&redis.url(), "a:hunter2")]
    {
        let error = builder(&url).connect().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Config, "{error}");
        assert!(!format!("{error} {error:?}").contains("hunter2"));
    }
}

#[tokio::test]
async fn forbidden_info_is_a_clear_error_with_an_opt_out() {
    let denied = Redis::start();
    denied.command(&["ACL", "SETUSER", "default", "-info"]);
    for redis in [denied, Redis::start_with(&["--rename-command", "INFO", ""])] {
        let error = builder(&redis.url()).connect().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Config);
        assert!(error.to_string().contains("detect_rollbacks(false)"), "{error}");

        let store = builder(&redis.url()).detect_rollbacks(false).connect().await.unwrap();
        let reserved = reserve(&store, &key("42")).await;
        assert_eq!(fence(&store, &key("42")).await, Some(reserved));
    }
}

#[tokio::test]
async fn a_forbidden_key_fails_only_its_own_call_and_is_not_quoted() {
    let redis = Redis::start();
    redis.command(&["ACL", "SETUSER", "app", "on", ">secret", "~cas:4:user:*", "+@all"]);
    let store = connect(&as_user(&redis.url(), "app:secret")).await;
    let forbidden = Namespace::new("admin").unwrap().entry("private").unwrap();
    let keys = [key("1"), key("2"), forbidden, key("3")];

    let results = join_all(keys.iter().map(|key| store.read(slice::from_ref(key)))).await;
    assert!(results.iter().map(Result::is_ok).eq([true, true, false, true]));
    assert!(!format!("{results:?}").contains("private"));
}
