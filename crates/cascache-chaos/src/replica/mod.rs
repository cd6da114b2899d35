//! The program that each replica process runs.

mod bursts;
mod jobs;
mod plain;
pub(crate) mod workload;

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use cascache::{
    Cache, CacheBuilder, Hooks,
    codec::Utf8,
    event::{Event, EventKind},
    redis::RedisStore,
};
use clap::ValueEnum;

use self::{plain::CacheAside, workload::Workload};
use crate::{
    Note,
    wait::{PATIENCE, orphaned},
};

pub(crate) const NAMESPACE: &str = "chaos";

/// The length of every lease.
pub const LEASE: Duration = Duration::from_millis(400);

/// The deadline of a command while faults are injected.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(1);

/// What a process does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Role {
    /// Reads and invalidates through a near cache with leases.
    Leased,
    /// The same, and also reads in bursts, as fast as the near cache answers.
    Hot,
    /// Reads and invalidates with leases and no near cache, as in the first step of a rollout.
    Direct,
    /// The same with a near cache and no leases.
    Checked,
    /// The same with plain `GET`, `SET` and `DEL`, which go stale.
    CacheAside,
    /// Overruns the invalidation log with keys that nobody reads, and exits.
    Flood,
    /// Sends a crowd of callers after one cold key.
    Crowd,
    /// The same, sharing loads across replicas.
    SharingCrowd,
}

impl Role {
    pub(crate) fn holds_a_lease(self) -> bool {
        matches!(self, Self::Leased | Self::Hot)
    }
}

/// The arguments of a replica process.
#[derive(Debug, clap::Args)]
pub struct Args {
    role: Role,
    url: String,
    /// Decides its choice of rows and calls
    seed: u64,
    /// A crowd's loads end once this file exists
    gate: PathBuf,
    /// The process that started it, and that it does not outlive
    parent: u32,
}

/// Plays the role until it is done or the parent has gone.
#[tokio::main(worker_threads = 2)]
pub async fn run(args: Args) -> Result<()> {
    tokio::select! {
        played = play(&args) => played,
        () = orphaned(args.parent) => Ok(()),
    }
}

async fn play(Args { role, url, seed, gate, .. }: &Args) -> Result<()> {
    let hasty = RedisStore::builder(url).timeout(TIMEOUT);
    let patient = RedisStore::builder(url).timeout(PATIENCE);
    let store = match role {
        Role::Leased | Role::Hot | Role::Direct => hasty.leases(LEASE),
        Role::Checked | Role::CacheAside => hasty,
        Role::Flood => patient.leases(LEASE),
        Role::Crowd | Role::SharingCrowd => patient,
    };
    let store = store.connect_lazy()?;
    let build = |builder: CacheBuilder<String>| builder.hooks(Notes).build(store.clone(), Utf8);
    let builder = Cache::builder(NAMESPACE);
    match role {
        Role::Leased | Role::Checked => build(builder.near_cache(100))?.work(*seed).await,
        Role::Hot => {
            let cache = build(builder.near_cache(100))?;
            tokio::join!(bursts::keep_bursting(cache.clone()), cache.work(*seed));
        }
        Role::Direct => build(builder.batch_entries(true))?.work(*seed).await,
        Role::CacheAside => CacheAside(store.provider()).work(*seed).await,
        Role::Flood => jobs::flood(&build(builder)?).await?,
        Role::Crowd => jobs::crowd(&build(builder.takeover_after(PATIENCE))?, gate).await?,
        Role::SharingCrowd => {
            jobs::crowd(&build(builder.share_across_replicas(PATIENCE))?, gate).await?;
        }
    }
    Ok(())
}

/// Copies a cache's events to the journal.
struct Notes;

impl Hooks for Notes {
    fn on_event(&self, event: &Event<'_>) {
        let note = match event.kind {
            EventKind::Hit { near: true, .. } => Note::NearHit,
            EventKind::Hit { .. } => Note::StoreHit,
            EventKind::LeaseGained { .. } => Note::LeaseGained,
            EventKind::LeaseLost { .. } => Note::LeaseLost,
            EventKind::NearCacheReset => Note::NearCacheReset,
            EventKind::InvalidateWaited { lapsed, .. } if !lapsed.is_empty() => {
                Note::LeaseOutwaited
            }
            _ => return,
        };
        note.record();
    }
}
