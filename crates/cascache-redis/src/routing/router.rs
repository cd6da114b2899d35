//! Knows which primaries there are, and finds the link for a key.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicBool, Ordering},
};

use cascache_core::{Error, ErrorKind};
use futures_util::future::OptionFuture;
use tokio::time::Instant;

use super::{
    Cluster, Link, Plan, SlotMap, Traffic, cluster::unserved, keeper::Locator, node::Node,
    sentinel::Sentinels, slot_map::has_other_primaries,
};
use crate::{
    client::{Address, Deployment, slot_of},
    deadline::Deadline,
};

/// One runtime's way to the servers.
///
/// Under a standalone URL it learns from the server's replies. Once keys of several slots are
/// refused, commands keep to one slot each. Once other primaries turn up, it routes as for a
/// cluster. Until then the URL's address is the only one used, as it may be the only one in reach.
pub(crate) struct Router {
    plan: Arc<Plan>,
    /// The only primary, unless there is a `cluster`.
    single: Option<Arc<Node>>,
    cluster: OnceLock<Cluster>,
    by_slot: AtomicBool,
}

impl Router {
    pub(crate) fn start(plan: Arc<Plan>) -> Self {
        let cluster = OnceLock::new();
        let locator = match &plan.deployment {
            Deployment::Standalone(address) => Some(Locator::Fixed(address.clone())),
            Deployment::Sentinel { sentinels, service, dialer } => {
                Some(Locator::Sentinel(Sentinels::follow(dialer, sentinels, service)))
            }
            Deployment::Cluster(seeds) => {
                cluster.get_or_init(|| Cluster::start(&plan, seeds.clone()));
                None
            }
        };
        let single = locator.map(|locator| Arc::new(Node::start(&plan, locator)));
        Self { by_slot: AtomicBool::new(single.is_none()), plan, single, cluster }
    }

    pub(crate) fn plan(&self) -> &Plan {
        &self.plan
    }

    pub(crate) fn is_clustered(&self) -> bool {
        self.cluster.get().is_some()
    }

    /// Whether a command must keep to one slot.
    pub(crate) fn goes_by_slot(&self) -> bool {
        self.by_slot.load(Ordering::Relaxed)
    }

    pub(super) fn go_by_slot(&self) {
        self.by_slot.store(true, Ordering::Relaxed);
    }

    /// Keys can share a command when this is the same for all of them.
    pub(crate) fn slot(&self, key: &[u8]) -> u16 {
        if self.goes_by_slot() { slot_of(key) } else { 0 }
    }

    /// Waits for the outcome of the first attempt to connect.
    pub(crate) async fn ready(&self) -> Result<(), Error> {
        match self.cluster.get() {
            Some(cluster) => cluster.ready().await,
            None => self.owner(b"").await?.link(Traffic::Ordinary).await.map(drop),
        }
    }

    /// The slot map as it is now, and a link to every primary that may hold keys. `None` if the
    /// URL leads to the only primary.
    pub(crate) async fn survey(&self) -> Result<Option<(SlotMap, Vec<Arc<Link>>)>, Error> {
        if !self.is_clustered() {
            let link = self.link(b"", Traffic::Urgent).await?;
            let connection = link.connection();
            if !connection.is_in_cluster() || !has_other_primaries(connection).await? {
                return Ok(None);
            }
            self.cluster_around(connection.address());
        }
        OptionFuture::from(self.cluster.get().map(Cluster::survey)).await.transpose()
    }

    /// A link to the primary that is thought to own `key`.
    pub(crate) async fn link(&self, key: &[u8], traffic: Traffic) -> Result<Arc<Link>, Error> {
        let now = Instant::now();
        match self.link_at(now, key, None, traffic) {
            Some(link) => Ok(link),
            None => Box::pin(self.wait_for_link(key, None, traffic, &mut self.deadline(now))).await,
        }
    }

    /// The link to `target`, or else to the owner of `key`, unless getting it would mean waiting.
    #[inline]
    pub(super) fn link_at(
        &self,
        now: Instant,
        key: &[u8],
        target: Option<&Node>,
        traffic: Traffic,
    ) -> Option<Arc<Link>> {
        match (target, self.cluster.get()) {
            (Some(node), _) => node.link_at(now, traffic),
            (None, Some(cluster)) => cluster.owner_now(slot_of(key))?.link_at(now, traffic),
            (None, None) => self.single.as_ref()?.link_at(now, traffic),
        }
    }

    pub(super) async fn wait_for_link(
        &self,
        key: &[u8],
        target: Option<&Node>,
        traffic: Traffic,
        deadline: &mut Deadline,
    ) -> Result<Arc<Link>, Error> {
        self.doubt();
        let wait = async {
            match target {
                Some(node) => node.link(traffic).await,
                None => self.owner(key).await?.link(traffic).await,
            }
        };
        deadline.bound(wait).await.unwrap_or_else(|| {
            let message = format!("no connection to Redis within {:?}", self.plan.dialer.timeout());
            Err(Error::new(ErrorKind::Store, message))
        })
    }

    async fn owner(&self, key: &[u8]) -> Result<Arc<Node>, Error> {
        match self.cluster.get() {
            Some(cluster) => cluster.owner(slot_of(key)).await,
            None => self.single.clone().ok_or_else(|| unserved(slot_of(key))),
        }
    }

    /// The cluster, which is discovered from `member` if the URL did not name one.
    pub(super) fn cluster_around(&self, member: &Address) -> &Cluster {
        self.go_by_slot();
        self.cluster.get_or_init(|| Cluster::start(&self.plan, vec![member.clone()]))
    }

    pub(super) fn doubt(&self) {
        if let Some(cluster) = self.cluster.get() {
            cluster.doubt();
        }
    }

    #[inline]
    pub(super) fn deadline(&self, now: Instant) -> Deadline {
        Deadline::starting(now, self.plan.dialer.timeout())
    }
}
