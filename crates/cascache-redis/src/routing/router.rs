//! Runs one command's worth of operations: finds the node, follows redirects, keeps the deadline.

use std::{
    pin::pin,
    slice,
    sync::{Arc, OnceLock},
    time::Duration,
};

use cascache_core::{BoxFuture, Error, ErrorKind};
use futures_util::future::join_all;
use tokio::{
    sync::Semaphore,
    time::{Instant, sleep, timeout_at},
};

use super::{
    Cluster, Fault, Link, Operation, Route,
    node::{Linker, Locator, Node},
    sentinel::Sentinels,
    unexpected,
};
use crate::client::{Deployment, Dialer, Settings, slot_of};

/// The most commands that may wait for Redis at once.
const MAX_WAITING: usize = 65_536;

/// The most redirects for one command. After the first few, the nodes get time to agree.
const MAX_HOPS: u32 = 16;
const EAGER_HOPS: u32 = 3;
const HOP_PAUSE: Duration = Duration::from_millis(10);

pub(crate) struct Router {
    deployment: Deployment,
    linker: Linker,
    /// Started by the first call, so that building a store needs no runtime.
    nodes: OnceLock<Nodes>,
    room: Semaphore,
}

enum Nodes {
    One(Arc<Node>),
    Cluster(Cluster),
}

/// Why a batch has no outputs.
enum Stop {
    /// Its members may do better one by one.
    Apart,
    Failed(Error),
}

impl Router {
    pub(crate) fn new(settings: Settings, timeout: Duration, detect_rollbacks: bool) -> Self {
        let (deployment, dialer) = settings.deployment(timeout);
        let journal = matches!(deployment, Deployment::Sentinel { .. }).then(Arc::default);
        let linker = Linker { dialer, detect_rollbacks, journal };
        Self { deployment, linker, nodes: OnceLock::new(), room: Semaphore::new(MAX_WAITING) }
    }

    pub(crate) fn dialer(&self) -> &Dialer {
        &self.linker.dialer
    }

    pub(crate) fn is_clustered(&self) -> bool {
        matches!(self.deployment, Deployment::Cluster(_))
    }

    /// Keys can share a command when this is the same for all of them.
    pub(crate) fn slot(&self, key: &[u8]) -> u16 {
        if self.is_clustered() { slot_of(key) } else { 0 }
    }

    pub(crate) fn cluster(&self) -> Option<&Cluster> {
        match self.nodes() {
            Nodes::One(_) => None,
            Nodes::Cluster(cluster) => Some(cluster),
        }
    }

    /// Waits for the outcome of the first attempt to connect.
    pub(crate) async fn ready(&self) -> Result<(), Error> {
        match self.nodes() {
            Nodes::One(node) => node.link().await.map(drop),
            Nodes::Cluster(cluster) => cluster.ready().await,
        }
    }

    /// The link to the primary that is thought to own `slot`.
    pub(crate) async fn link(&self, slot: u16) -> Result<Arc<Link>, Error> {
        self.reach(slot, None, self.deadline()).await
    }

    /// The result of each member of `batch`, whose keys are all in `slot`.
    pub(crate) async fn run<O: Operation>(
        &self,
        slot: u16,
        batch: &[O],
    ) -> Vec<Result<O::Output, Error>> {
        let deadline = self.deadline();
        match self.pursue(slot, batch, deadline).await {
            Ok(outputs) => outputs.into_iter().map(Ok).collect(),
            Err(Stop::Failed(error)) => batch.iter().map(|_| Err(error.clone())).collect(),
            Err(Stop::Apart) => self.run_apart(slot, batch, deadline).await,
        }
    }

    /// The result of an operation that shares its command with no other.
    pub(crate) async fn run_alone<O: Operation>(&self, operation: &O) -> Result<O::Output, Error> {
        self.pursue_alone(self.slot(operation.key()), operation, self.deadline()).await
    }

    fn run_apart<'a, O: Operation>(
        &'a self,
        slot: u16,
        batch: &'a [O],
        deadline: Instant,
    ) -> BoxFuture<'a, Vec<Result<O::Output, Error>>> {
        Box::pin(join_all(batch.iter().map(|one| self.pursue_alone(slot, one, deadline))))
    }

    async fn pursue_alone<O: Operation>(
        &self,
        slot: u16,
        operation: &O,
        deadline: Instant,
    ) -> Result<O::Output, Error> {
        match self.pursue(slot, slice::from_ref(operation), deadline).await {
            Ok(mut outputs) => outputs.pop().ok_or_else(|| unexpected("a command")),
            Err(Stop::Failed(error)) => Err(error),
            Err(Stop::Apart) => Err(unexpected("a command")),
        }
    }

    async fn pursue<O: Operation>(
        &self,
        slot: u16,
        batch: &[O],
        deadline: Instant,
    ) -> Result<Vec<O::Output>, Stop> {
        let _place = self.room.try_acquire().map_err(|_| {
            failure(format!("{MAX_WAITING} commands are already waiting for Redis"))
        })?;
        let (mut target, mut asking, mut relinked) = (None, false, false);
        for hop in 0..MAX_HOPS {
            if hop >= EAGER_HOPS {
                sleep(HOP_PAUSE).await;
                if Instant::now() >= deadline {
                    break;
                }
            }
            let link = self.reach(slot, target.as_ref(), deadline).await?;
            let route = Route { link: &link, clustered: self.is_clustered(), asking };
            let attempt = pin!(O::run(batch, route));
            let fault = match link.connection().until(deadline, attempt).await? {
                Ok(outputs) if outputs.len() == batch.len() => return Ok(outputs),
                Ok(_) => return Err(link.connection().close(unexpected("a command")).into()),
                Err(fault) => fault,
            };
            let several = batch.len() > 1;
            (target, asking) = match (fault, self.cluster()) {
                (Fault::Ask(_) | Fault::Apart, _) if several => return Err(Stop::Apart),
                // One caller's forbidden key must not fail the calls that were merged with it.
                (Fault::Refused(_, why), _) if several && why.code() == "NOPERM" => {
                    return Err(Stop::Apart);
                }
                (Fault::Refused(command, why), _) => {
                    return Err(Error::store(format!("Redis refused {command}"), why).into());
                }
                (Fault::Failed(_), _) if link.connection().is_closed() && !relinked => {
                    relinked = true;
                    (None, false)
                }
                (Fault::Failed(error), _) => return Err(error.into()),
                (Fault::Moved(to), Some(cluster)) => (Some(cluster.reassign(slot, &to)), false),
                (Fault::Ask(to), Some(cluster)) => (Some(cluster.node(&to)), true),
                (Fault::Moved(_) | Fault::Ask(_) | Fault::Apart, _) => (None, false),
            };
        }
        Err(failure(format!("the nodes of the Redis cluster do not agree on slot {slot}")).into())
    }

    async fn reach(
        &self,
        slot: u16,
        target: Option<&Arc<Node>>,
        deadline: Instant,
    ) -> Result<Arc<Link>, Error> {
        let at_once = match (target, self.nodes()) {
            (Some(node), _) | (None, Nodes::One(node)) => node.link_now(),
            (None, Nodes::Cluster(cluster)) => cluster.owner_now(slot).and_then(|n| n.link_now()),
        };
        if let Some(Ok(link)) = at_once {
            return Ok(link);
        }
        self.cluster().inspect(|cluster| cluster.doubt());
        let wait = async {
            match (target, self.nodes()) {
                (Some(node), _) | (None, Nodes::One(node)) => node.link().await,
                (None, Nodes::Cluster(cluster)) => cluster.owner(slot).await?.link().await,
            }
        };
        Box::pin(timeout_at(deadline, wait)).await.unwrap_or_else(|_| {
            Err(failure(format!("no connection to Redis within {:?}", self.dialer().timeout())))
        })
    }

    fn deadline(&self) -> Instant {
        Instant::now() + self.dialer().timeout()
    }

    fn nodes(&self) -> &Nodes {
        let one = |locator| Nodes::One(Arc::new(Node::start(self.linker.clone(), locator)));
        self.nodes.get_or_init(|| match &self.deployment {
            Deployment::Standalone(address) => one(Locator::Fixed(address.clone())),
            Deployment::Sentinel { sentinels, service, dialer } => {
                one(Locator::Sentinel(Sentinels::follow(dialer, sentinels, service)))
            }
            Deployment::Cluster(seeds) => {
                Nodes::Cluster(Cluster::start(self.linker.clone(), seeds.clone()))
            }
        })
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

fn failure(message: String) -> Error {
    Error::new(ErrorKind::Store, message)
}
