//! Who hears that a near cache has applied an invalidation.

use std::{sync::Arc, time::Duration};

use cascache::{Cache, codec::Utf8};
use cascache_core::lease::{Leases, Signal};
use cascache_servers::{Redis, RedisCluster, RedisSentinel, Reply};
use futures_util::future::join_all;
use tokio::{sync::mpsc, time::timeout};

use crate::{
    access::{add_documented_user, as_user},
    deployments::{PATIENT, builder, leases},
    entries::{HOUR, namespace},
    replicas::fill,
    waiting::eventually,
};

const STATE: &str = "cas:4:user~";
const CHANNEL: &str = "cas:4:user~0";
const REPLICAS: usize = 5;

/// Leased near caches, and a bystander that listens to their namespace.
struct Fleet {
    caches: Vec<Cache<String>>,
    leases: Arc<dyn Leases>,
    signals: mpsc::UnboundedReceiver<Signal>,
}

impl Fleet {
    /// `primary` is the server that holds the lease state.
    async fn start(url: &str, primary: &Redis) -> Self {
        let leases = leases(url, HOUR).await;
        leases.roster(&namespace()).await.unwrap();
        end_quiet_time(primary);
        let (sender, signals) = mpsc::unbounded_channel();
        let (watching, listener) = (leases.clone(), Arc::new(move |it| drop(sender.send(it))));
        tokio::spawn(async move { watching.watch(&namespace(), listener).await });

        let cache = async |_| {
            let store = builder(url).leases(HOUR).connect().await.unwrap();
            Cache::builder("user").near_cache(10).build(store, Utf8).unwrap()
        };
        let fleet = Self { caches: join_all((0..REPLICAS).map(cache)).await, leases, signals };
        fleet.settle_on(primary).await;
        fleet
    }

    async fn settle_on(&self, primary: &Redis) {
        eventually("everyone has subscribed and holds a lease", async || {
            let Reply::Array(count) = primary.command(&["PUBSUB", "NUMSUB", CHANNEL]) else {
                panic!("NUMSUB gives a list");
            };
            count[1] == Reply::Integer(REPLICAS as i64 + 1)
                && self.caches.iter().all(|cache| cache.stats().leases_gained > 0)
        })
        .await;
    }

    /// How many acknowledgements the bystander hears of one invalidation, counting those of the
    /// renewals that record it.
    async fn overheard(&mut self) -> usize {
        for cache in &self.caches {
            fill(cache, "42", "old").await;
        }
        timeout(PATIENT, self.caches[0].invalidate("42")).await.unwrap().unwrap();
        for cache in &self.caches {
            assert_eq!(cache.get("42").await.unwrap(), None);
        }
        eventually("the other caches have renewed", async || {
            let roster = self.leases.roster(&namespace()).await.unwrap();
            let applied = roster.holders.iter().filter(|it| it.applied == roster.head.sequence);
            applied.count() >= REPLICAS - 1
        })
        .await;

        let end = self.leases.append(&namespace(), "end".into()).await.unwrap().head;
        let mut overheard = 0;
        loop {
            match timeout(Duration::from_secs(60), self.signals.recv()).await.unwrap().unwrap() {
                Signal::Appended { at, .. } if at == end => return overheard,
                Signal::Acknowledged { .. } => overheard += 1,
                _ => {}
            }
        }
    }
}

/// Spares writers the first lease length of the epoch.
fn end_quiet_time(primary: &Redis) {
    let Reply::Bytes(mut state) = primary.command(&["HGET", STATE, "state"]) else {
        panic!("there is no lease state");
    };
    state[24..32].fill(0);
    primary.try_command(&[b"HSET", STATE.as_bytes(), b"state", &state]).unwrap();
}

#[tokio::test]
async fn only_the_writer_hears_its_acknowledgements_on_every_deployment() {
    let (redis, cluster, group) = (Redis::start(), RedisCluster::start(), RedisSentinel::start());
    let servers = [&redis].into_iter().chain(&cluster.nodes).chain(&group.servers);
    servers.for_each(|server| add_documented_user(server, "cascache"));
    for (url, primary) in [
        (redis.url(), &redis),
        (cluster.url(), &cluster.nodes[RedisCluster::first_owner(cluster.slot(STATE))]),
        (group.url(), &group.servers[group.primary()]),
    ] {
        let mut fleet = Fleet::start(&as_user(&url, "cascache:secret"), primary).await;
        assert_eq!(fleet.overheard().await, 0, "{url}");
    }
}

#[tokio::test]
async fn a_user_with_only_the_shared_channel_acknowledges_there() {
    let redis = Redis::start();
    let channel = format!("&{CHANNEL}");
    redis.command(&["ACL", "SETUSER", "app", "on", ">secret", "~*", "+@all", &channel]);
    let mut fleet = Fleet::start(&as_user(&redis.url(), "app:secret"), &redis).await;

    assert_eq!(fleet.overheard().await, REPLICAS - 1);
    assert!(fleet.caches.iter().all(|cache| cache.stats().store_errors == 0));
}

#[tokio::test]
async fn subscriptions_follow_the_lease_state_to_another_node() {
    let cluster = RedisCluster::start();
    let slot = cluster.slot(STATE);
    let from = RedisCluster::first_owner(slot);
    let to = (from + 1) % 3;
    let fleet = Fleet::start(&cluster.url(), &cluster.nodes[from]).await;

    cluster.begin_migration(slot, from, to);
    cluster.migrate_keys(slot, from, to, 100);
    cluster.finish_migration(slot, from, to);
    // The new epoch has every cache renew, which shows it where the slot has gone.
    fleet.leases.roster(&namespace()).await.unwrap();
    fleet.settle_on(&cluster.nodes[to]).await;
}
