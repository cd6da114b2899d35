//! A cluster whose slots and primaries move.

use std::{collections::HashMap, thread::sleep};

use cascache_servers::{Redis, RedisCluster};

use crate::{replica::LEASE, wait::until};

#[derive(Debug)]
pub(crate) struct Cluster {
    pub(super) servers: RedisCluster,
    /// The node that is the primary of each shard.
    shards: [usize; 3],
    /// The shard that has a standby, and the node that is its standby.
    guarded: usize,
    standby: usize,
    /// The shards of the slots that have left their first one.
    moved: HashMap<u16, usize>,
}

impl Cluster {
    /// Starts a cluster in which the shard of `key` has a standby.
    pub(super) fn start(key: &str) -> Self {
        let mut servers = RedisCluster::start();
        let guarded = RedisCluster::first_owner(servers.slot(key));
        let standby = servers.add_replica(guarded);
        let cluster = Self { servers, shards: [0, 1, 2], guarded, standby, moved: HashMap::new() };
        cluster.await_agreement();
        cluster
    }

    pub(super) fn primaries(&self) -> impl Iterator<Item = &Redis> {
        self.shards.iter().map(|&node| &self.servers.nodes[node])
    }

    pub(super) fn owner_of(&mut self, key: &str) -> &mut Redis {
        let node = self.shards[self.shard_of(self.servers.slot(key))];
        &mut self.servers.nodes[node]
    }

    /// The primary that has a standby, and that standby.
    pub(super) fn pair(&self) -> (&Redis, &Redis) {
        (&self.servers.nodes[self.shards[self.guarded]], &self.servers.nodes[self.standby])
    }

    /// Returns the new primary.
    pub(super) fn fail_over(&mut self) -> &Redis {
        std::mem::swap(&mut self.shards[self.guarded], &mut self.standby);
        self.servers.nodes[self.standby].kill();
        self.servers.take_over(self.shards[self.guarded]);
        // Brought back any sooner, the old primary could serve its slots alongside the new one.
        let old = format!("127.0.0.1\n{}\n", self.servers.nodes[self.standby].port());
        until("the primaries have heard of the takeover", || {
            let slots = |node: &Redis| node.command(&["CLUSTER", "SLOTS"]).text();
            self.primaries().all(|node| !slots(node).contains(&old))
        });
        self.servers.nodes[self.standby].restart();
        self.await_agreement();
        self.pair().0
    }

    pub(super) fn migrate(&mut self, key: &str) {
        let slot = self.servers.slot(key);
        let shard = self.shard_of(slot);
        let next = (shard + 1) % self.shards.len();
        let (from, to) = (self.shards[shard], self.shards[next]);
        self.servers.begin_migration(slot, from, to);
        self.servers.migrate_keys(slot, from, to, 1);
        sleep(LEASE / 2);
        self.servers.finish_migration(slot, from, to);
        self.moved.insert(slot, next);
        self.await_agreement();
    }

    fn shard_of(&self, slot: u16) -> usize {
        self.moved.get(&slot).copied().unwrap_or_else(|| RedisCluster::first_owner(slot))
    }

    /// A change that began before all nodes had heard of the last one could be overruled by it.
    fn await_agreement(&self) {
        let view = |node: &Redis| {
            let info = node.command(&["CLUSTER", "INFO"]).text();
            let wanted = ["cluster_state", "cluster_current_epoch"];
            let state = info.lines().filter(|line| wanted.iter().any(|it| line.starts_with(it)));
            state.collect::<String>() + &node.command(&["CLUSTER", "SLOTS"]).text()
        };
        until("the nodes agree", || {
            let first = view(&self.servers.nodes[0]);
            self.servers.nodes[1..].iter().all(|node| view(node) == first)
                && self.pair().1.info("master_link_status").as_deref() == Some("up")
        });
    }
}
