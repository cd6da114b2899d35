//! The nodes of a cluster, and which of them to try for a slot.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use cascache_core::{Error, ErrorKind};
use futures_util::future::{join_all, select_ok, try_join_all};
use parking_lot::RwLock;
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep, timeout},
};

use super::{
    Link, Plan, SlotMap, Traffic, finding::Finding, keeper::Locator, node::Node,
    slot_map::slotless_primaries,
};
use crate::{
    client::Address,
    task::{Task, runtime_gone},
};

/// The slot map is read again this often, and sooner after a redirect or a failure.
const REFRESH: Duration = Duration::from_secs(10);
const SHORTEST_REFRESH: Duration = Duration::from_millis(250);

pub(super) struct Cluster {
    shared: Arc<Shared>,
    /// How the last attempt to read the slot map went.
    discovery: watch::Receiver<Finding<Result<(), Error>>>,
    _refresher: Task,
}

struct Shared {
    plan: Arc<Plan>,
    seeds: Vec<Address>,
    table: RwLock<Table>,
    doubt: Notify,
}

struct Table {
    nodes: HashMap<Address, Arc<Node>>,
    owners: Vec<Option<Arc<Node>>>,
}

impl Cluster {
    pub(super) fn start(plan: &Arc<Plan>, seeds: Vec<Address>) -> Self {
        let table =
            RwLock::new(Table { nodes: HashMap::new(), owners: vec![None; SlotMap::SLOTS] });
        let shared =
            Arc::new(Shared { plan: Arc::clone(plan), seeds, table, doubt: Notify::new() });
        let (outcome, discovery) = watch::channel(Finding::NONE);
        let own = Arc::clone(&shared);
        let refresher = Task::spawn(async move {
            for turn in 0.. {
                let result = own.refresh(turn).await.map(drop);
                let wait = if result.is_ok() { REFRESH } else { Duration::ZERO };
                outcome.send_replace(Finding::until_retried(result, &own.plan));
                sleep(SHORTEST_REFRESH).await;
                let _ = timeout(wait, own.doubt.notified()).await;
            }
        });
        Self { shared, discovery, _refresher: refresher }
    }

    pub(super) fn owner_now(&self, slot: u16) -> Option<Arc<Node>> {
        self.shared.table.read().owners[usize::from(slot)].clone()
    }

    pub(super) async fn owner(&self, slot: u16) -> Result<Arc<Node>, Error> {
        if let Some(owner) = self.owner_now(slot) {
            return Ok(owner);
        }
        self.doubt();
        self.discovered().await?;
        self.owner_now(slot).ok_or_else(|| unserved(slot))
    }

    pub(super) fn node(&self, address: &Address) -> Arc<Node> {
        self.shared.table.write().node(&self.shared.plan, address)
    }

    /// Takes note of a `MOVED`.
    pub(super) fn reassign(&self, slot: u16, address: &Address) -> Arc<Node> {
        let node = self.node(address);
        self.shared.table.write().owners[usize::from(slot)] = Some(Arc::clone(&node));
        self.doubt();
        node
    }

    /// Has the slot map read again soon.
    pub(super) fn doubt(&self) {
        self.shared.doubt.notify_one();
    }

    /// Waits until every primary has been tried. One that works is enough to start with.
    pub(super) async fn ready(&self) -> Result<(), Error> {
        self.discovered().await?;
        let nodes: Vec<_> = self.shared.table.read().nodes.values().cloned().collect();
        let links = join_all(nodes.iter().map(|node| node.link(Traffic::Ordinary))).await;
        let none_works = links.iter().all(Result::is_err);
        let mut errors = links.into_iter().filter_map(Result::err);
        errors.find(|error| none_works || error.kind() == ErrorKind::Config).map_or(Ok(()), Err)
    }

    /// The slot map as it is now, and a link to every primary that may hold keys.
    pub(super) async fn survey(&self) -> Result<(SlotMap, Vec<Arc<Link>>), Error> {
        let map = self.shared.refresh(0).await?;
        let links = |addresses: HashSet<Address>| {
            try_join_all(
                addresses
                    .into_iter()
                    .map(|address| async move { self.node(&address).link(Traffic::Urgent).await }),
            )
        };
        let mut all = links(map.ranges().iter().map(|(_, owner)| owner.clone()).collect()).await?;
        let slotless = slotless_primaries(all[0].connection(), &map).await?;
        all.extend(links(slotless.into_iter().collect()).await?);
        Ok((map, all))
    }

    async fn discovered(&self) -> Result<(), Error> {
        let mut discovery = self.discovery.clone();
        loop {
            if let Some(outcome) = discovery.borrow_and_update().current(Instant::now()) {
                return outcome.clone();
            }
            discovery.changed().await.map_err(|_| runtime_gone())?;
        }
    }
}

impl Shared {
    async fn refresh(&self, turn: usize) -> Result<SlotMap, Error> {
        let map = self.read_map(turn).await?;
        let mut table = self.table.write();
        table.owners.fill(None);
        for (slots, address) in map.ranges() {
            let node = table.node(&self.plan, address);
            table.owners[slots.clone()].fill(Some(node));
        }
        // What is left with one reference owns no slot and serves no call.
        table.nodes.retain(|_, node| Arc::strong_count(node) > 1);
        Ok(map)
    }

    /// Asks the linked nodes in turn, so that one with an old view cannot mislead for long.
    async fn read_map(&self, turn: usize) -> Result<SlotMap, Error> {
        let (links, mut addresses): (Vec<_>, Vec<_>) = {
            let nodes = &self.table.read().nodes;
            let links =
                nodes.values().filter_map(|node| node.link_at(Instant::now(), Traffic::Ordinary));
            (links.collect(), nodes.keys().cloned().collect())
        };
        if !links.is_empty()
            && let Ok(map) = SlotMap::ask(links[turn % links.len()].connection()).await
        {
            return Ok(map);
        }
        addresses.retain(|address| !self.seeds.contains(address));
        addresses.extend(self.seeds.iter().cloned());
        if addresses.is_empty() {
            return Err(Error::config("no node of the Redis cluster is named"));
        }
        let ask = |address| {
            Box::pin(async move { SlotMap::ask(&self.plan.dialer.dial(&address).await?).await })
        };
        select_ok(addresses.into_iter().map(ask)).await.map(|(map, _)| map)
    }
}

pub(super) fn unserved(slot: u16) -> Error {
    Error::new(ErrorKind::Store, format!("no node of the Redis cluster serves slot {slot}"))
}

impl Table {
    fn node(&mut self, plan: &Arc<Plan>, address: &Address) -> Arc<Node> {
        let start = || Arc::new(Node::start(plan, Locator::Fixed(address.clone())));
        Arc::clone(self.nodes.entry(address.clone()).or_insert_with(start))
    }
}
