//! What a store says when Redis forbids something that it needs.

use std::sync::mpsc;

use cascache::{Cache, codec::Utf8};
use cascache_core::{
    ErrorKind, Hooks, Split, Store,
    event::{Event, EventKind},
};
use cascache_servers::{Redis, RedisCluster, Reply};

use crate::{
    access::{add_documented_user, as_user},
    deployments::{builder, connect},
    entries::{HOUR, fence, key, reserve},
    replicas::read,
    waiting::eventually,
};

struct Warnings(mpsc::Sender<&'static str>);

impl Hooks for Warnings {
    fn on_event(&self, event: &Event<'_>) {
        if let EventKind::Warning { message } = event.kind {
            self.0.send(message).unwrap();
        }
    }
}

fn warnings(store: impl Store) -> Vec<&'static str> {
    let (sender, warnings) = mpsc::channel();
    Cache::<String>::builder("user").hooks(Warnings(sender)).build(store, Utf8).unwrap();
    warnings.try_iter().collect()
}

#[tokio::test]
async fn a_store_that_cannot_cache_connects_and_warns() {
    for (rules, cure) in [("-@scripting", "+eval +evalsha"), ("resetkeys ~cas:4:*", "~cas:*")] {
        let redis = Redis::start();
        let other = connect(&redis.url()).await;
        assert_eq!(warnings(other.clone()), [""; 0]);
        reserve(&other, &key("42")).await;
        let user = format!("ACL SETUSER app on >secret ~* +@all {rules}");
        redis.command(&user.split(' ').collect::<Vec<_>>());

        let store = connect(&as_user(&redis.url(), "app:secret")).await;
        let halves = Split::new(store.provider(), store.version_store());
        for raised in [warnings(store.clone()), warnings(halves)] {
            assert!(matches!(raised[..], [only] if only.contains("check()")), "{raised:?}");
        }
        let error = store.check().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Config);
        assert!(error.to_string().ends_with(cure), "{error}");

        store.invalidate(&[key("42")]).await.unwrap();
        assert_eq!(fence(&other, &key("42")).await, None);
    }
}

#[tokio::test]
async fn a_lazy_store_warns_once_when_it_is_refused() {
    let redis = Redis::start();
    for rules in ["-@scripting", "resetkeys ~other:*", "-del"] {
        let user = format!("ACL SETUSER app reset on >secret ~* +@all {rules}");
        redis.command(&user.split(' ').collect::<Vec<_>>());
        let store = builder(&as_user(&redis.url(), "app:secret")).connect_lazy().unwrap();
        let (sender, raised) = mpsc::channel();
        let users = Cache::builder("user").hooks(Warnings(sender)).build(store, Utf8).unwrap();
        assert_eq!(raised.try_iter().count(), 0);

        for key in ["1", "2"] {
            assert_eq!(read(&users, key, "ann").await, "ann");
            assert_eq!(users.invalidate(key).await.is_ok(), rules == "-@scripting");
        }
        let raised: Vec<_> = raised.try_iter().collect();
        assert!(matches!(raised[..], [only] if only.contains("check()")), "{rules}: {raised:?}");
    }
}

#[tokio::test]
async fn check_names_each_rule_that_one_node_of_a_cluster_lacks() {
    let cluster = RedisCluster::start();
    cluster.nodes.iter().for_each(|node| add_documented_user(node, "cascache"));
    let store = builder(&as_user(&cluster.url(), "cascache:secret")).leases(HOUR);
    let store = store.connect().await.unwrap();
    store.check().await.unwrap();

    let commands = "get mget getrange set del unlink pexpire scan eval evalsha asking \
                    cluster|nodes time hmget hset hdel hstrlen publish subscribe";
    let rules = commands.split(' ').map(|name| (format!("-{name}"), format!("+{name}")));
    let channels = ("resetchannels".to_owned(), "&cas:*".to_owned());
    for (node, (taken, cure)) in cluster.nodes.iter().cycle().zip(rules.chain([channels])) {
        node.command(&["ACL", "SETUSER", "cascache", &taken]);
        let error = store.check().await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Config);
        let shown = error.to_string();
        assert!(
            shown.ends_with(&format!(": {cure}")) || shown.contains("CLUSTER NODES"),
            "{shown}"
        );
        node.command(&["ACL", "SETUSER", "cascache", &cure]);
        store.check().await.unwrap();
    }
    assert!(cluster.nodes.iter().all(|node| node.command(&["DBSIZE"]) == Reply::Integer(0)));
}

#[tokio::test]
async fn check_names_a_command_that_the_server_lacks() {
    let redis = Redis::start_with(&["--rename-command", "SCAN", ""]);
    let error = connect(&redis.url()).await.check().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config);
    assert!(error.to_string().contains("SCAN (ERR unknown command"), "{error}");
}

#[tokio::test]
async fn check_follows_the_state_of_the_server_as_a_readiness_probe_must() {
    let mut redis = Redis::start_with(&["--maxmemory", "1"]);
    let store = connect(&redis.url()).await;
    let error = store.check().await.unwrap_err();
    assert!(error.kind() == ErrorKind::Store && error.to_string().contains("OOM"), "{error}");
    assert_eq!(store.warning(), None);

    redis.kill();
    assert_eq!(store.check().await.unwrap_err().kind(), ErrorKind::Store);
    redis.restart();
    redis.command(&["CONFIG", "SET", "maxmemory", "0"]);
    eventually("the check passes", async || store.check().await.is_ok()).await;
}
