//! A Redis cluster.

use super::{Certificate, Redis, Reply, wait::until};

const SLOTS: usize = 16384;
const PRIMARIES: usize = 3;

/// Three primaries with a third of the slots each, and any nodes that were added since.
#[derive(Debug)]
pub struct RedisCluster {
    /// The nodes, in the order of their first slots.
    pub nodes: Vec<Redis>,
    tls: Option<Certificate>,
}

impl RedisCluster {
    /// Starts the primaries, and waits until they serve. That takes about 3 s.
    pub fn start() -> Self {
        Self::launch(PRIMARIES, None)
    }

    /// Starts primaries that speak TLS, to clients and to each other.
    pub fn start_tls(certificate: &Certificate) -> Self {
        Self::launch(PRIMARIES, Some(certificate.clone()))
    }

    /// Starts a single primary, which has every slot.
    pub fn start_one_shard() -> Self {
        Self::launch(1, None)
    }

    fn launch(count: usize, tls: Option<Certificate>) -> Self {
        let nodes: Vec<_> = (0..count).map(|_| start_node(tls.as_ref())).collect();
        for (index, node) in nodes.iter().enumerate() {
            let (first, end) = (index * SLOTS / count, (index + 1) * SLOTS / count);
            node.command(&["CLUSTER", "SET-CONFIG-EPOCH", &(index + 1).to_string()]);
            node.command(&["CLUSTER", "ADDSLOTSRANGE", &first.to_string(), &(end - 1).to_string()]);
        }
        let cluster = Self { nodes, tls };
        cluster.introduce();
        cluster
    }

    /// A `redis-cluster://` URL that names the first three nodes.
    pub fn url(&self) -> String {
        let [a, b, c] = [0, 1, 2].map(|index| self.nodes[index].public_port());
        let scheme = self.nodes[0].public_scheme();
        format!("{scheme}-cluster://127.0.0.1:{a}?node=127.0.0.1:{b}&node=127.0.0.1:{c}")
    }

    /// Adds a primary with no slots, and returns its index.
    pub fn add_primary(&mut self) -> usize {
        self.nodes.push(start_node(self.tls.as_ref()));
        self.introduce();
        self.nodes.len() - 1
    }

    /// Adds a replica of the node at `primary`, and returns its index.
    pub fn add_replica(&mut self, primary: usize) -> usize {
        let replica = self.add_primary();
        self.nodes[replica].command(&["CLUSTER", "REPLICATE", &self.id(primary)]);
        self.nodes[replica].await_copy();
        replica
    }

    /// Promotes the replica at `index` without asking anyone, its primary included.
    pub fn take_over(&self, index: usize) {
        let node = &self.nodes[index];
        node.command(&["CLUSTER", "FAILOVER", "TAKEOVER"]);
        until("the replica is a primary", || node.info("role").as_deref() == Some("master"));
    }

    /// The slot of `key`.
    pub fn slot(&self, key: &str) -> u16 {
        self.nodes[0].command(&["CLUSTER", "KEYSLOT", key]).text().parse().expect("not a slot")
    }

    /// The index of the node that was given `slot` at the start.
    pub fn first_owner(slot: u16) -> usize {
        (1..PRIMARIES).filter(|index| usize::from(slot) >= index * SLOTS / PRIMARIES).count()
    }

    /// Opens the migration of `slot` between the nodes at `from` and `to`.
    pub fn begin_migration(&self, slot: u16, from: usize, to: usize) {
        self.set_slot(to, slot, "IMPORTING", from);
        self.set_slot(from, slot, "MIGRATING", to);
    }

    /// Moves up to `count` keys of a slot that is migrating, and returns how many there were.
    pub fn migrate_keys(&self, slot: u16, from: usize, to: usize, count: usize) -> usize {
        let list = ["CLUSTER", "GETKEYSINSLOT", &slot.to_string(), &count.to_string()];
        let Reply::Array(keys) = self.nodes[from].command(&list) else { panic!("not a list") };
        let port = self.nodes[to].public_port().to_string();
        for key in &keys {
            self.nodes[from].command(&["MIGRATE", "127.0.0.1", &port, &key.text(), "0", "60000"]);
        }
        keys.len()
    }

    /// Moves the rest of the slot's keys, and hands it over.
    pub fn finish_migration(&self, slot: u16, from: usize, to: usize) {
        while self.migrate_keys(slot, from, to, 100) > 0 {}
        self.set_slot(to, slot, "NODE", to);
        self.set_slot(from, slot, "NODE", to);
    }

    fn set_slot(&self, at: usize, slot: u16, state: &str, other: usize) {
        self.nodes[at].command(&["CLUSTER", "SETSLOT", &slot.to_string(), state, &self.id(other)]);
    }

    fn id(&self, index: usize) -> String {
        self.nodes[index].command(&["CLUSTER", "MYID"]).text()
    }

    /// Has every node meet every other, which is quicker than gossip.
    fn introduce(&self) {
        for (index, node) in self.nodes.iter().enumerate() {
            for other in &self.nodes[..index] {
                node.command(&["CLUSTER", "MEET", "127.0.0.1", &other.public_port().to_string()]);
            }
        }
        let ids: Vec<_> = (0..self.nodes.len()).map(|index| self.id(index)).collect();
        for node in &self.nodes {
            until("the cluster has formed", || {
                let known = node.command(&["CLUSTER", "NODES"]).text();
                let info = node.command(&["CLUSTER", "INFO"]).text();
                ids.iter().all(|id| known.contains(id))
                    && info.contains("cluster_state:ok")
                    && info.contains(&format!("cluster_slots_ok:{SLOTS}"))
            });
        }
    }
}

fn start_node(tls: Option<&Certificate>) -> Redis {
    let config = "cluster-enabled yes\n\
                  cluster-require-full-coverage no\n\
                  cluster-allow-replica-migration no\n";
    Redis::start_configured(config, &[], tls)
}
