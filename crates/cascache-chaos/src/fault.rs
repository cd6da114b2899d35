//! What can go wrong.

use cascache_servers::Flow;

use crate::Deployment;

/// One incident, from its start to its repair.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// A replica is killed, and another takes its place.
    KillReplica,
    /// A replica is suspended for longer than a lease, and resumed.
    FreezeReplica,
    /// A replica's traffic to Redis is refused, held or lost for longer than a lease.
    CutOff(Flow),
    /// A replica is suspended until the log no longer reaches back to it.
    LeaveBehind,
    /// `FLUSHALL`, while a replica is cut off or suspended.
    Flush,
    /// The lease state alone is removed, while a replica is cut off or suspended.
    EvictLeases,
    /// Redis's memory is full under this `maxmemory-policy`.
    FillMemory(&'static str),
    /// `SCRIPT FLUSH`.
    FlushScripts,
    /// Redis closes every client's connection.
    DropConnections,
    /// Redis is suspended for longer than a lease and a command's deadline.
    FreezeRedis,
    /// Redis turns into a read-only replica of an empty server, and back.
    Demote,
    /// Redis is killed, and restarts from a snapshot that lacks the latest invalidations.
    RestartFromSnapshot,
    /// A primary is killed, and a replica that missed its latest invalidations takes over.
    FailOver,
    /// The slots of the lease state and of a row move to another node.
    MigrateSlots,
}

impl Fault {
    /// Every fault that `deployment` can suffer.
    pub fn all(deployment: Deployment) -> Vec<Self> {
        let mut all = vec![
            Self::KillReplica,
            Self::FreezeReplica,
            Self::LeaveBehind,
            Self::Flush,
            Self::EvictLeases,
            Self::FlushScripts,
            Self::DropConnections,
        ];
        match deployment {
            Deployment::Standalone => {
                let flows = [Flow::Closed, Flow::Stalled, Flow::DropReplies, Flow::Blackhole];
                all.extend(flows.map(Self::CutOff));
                all.extend(["noeviction", "allkeys-lru", "volatile-ttl"].map(Self::FillMemory));
                all.extend([Self::FreezeRedis, Self::Demote, Self::RestartFromSnapshot]);
            }
            // A frozen primary could be replaced and then wake up: two primaries are not covered.
            Deployment::Sentinel => all.push(Self::FailOver),
            Deployment::Cluster => {
                all.extend([Self::FreezeRedis, Self::FailOver, Self::MigrateSlots]);
            }
        }
        all
    }
}
