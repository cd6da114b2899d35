//! Counts the stale reads of strict caches, beside writers that know nothing of any cache.
//!
//! A read is judged from the moment that a commit has returned to its writer. Once a crash or a
//! failover may have lost commits, every value that was read before it counts as stale.

mod reader;
mod run;
mod writer;

use std::time::Duration;

use anyhow::Result;
use cascache::sql::{Reads, sqlx::postgres::PgPoolOptions};
use clap::ValueEnum;
use fastrand::Rng;
pub use run::{Incident, Run};

use crate::wait::orphaned;

/// The namespace whose keys the triggers name, and the one whose tags they name.
const BY_KEY: &str = "row";
const BY_TAG: &str = "tagged";
/// The namespace of the links, each joined to its row.
const JOINED: &str = "joined";
/// How far a link's id lies above its row's.
const LINK: usize = 1000;

/// The deadline of a process's own queries, since their connection may have gone silent.
const QUERY_TIMEOUT: Duration = Duration::from_secs(2);
/// Far more than a process needs, since a connection that has gone silent keeps its place.
const CONNECTIONS: u32 = 24;

/// Which source the readers' caches are given.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Reading {
    /// `source.strict()`.
    Strict,
    /// The source itself, which polls. It goes stale.
    Lagging,
}

/// What a process does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Role {
    /// Reads through caches in its own memory
    InMemory,
    /// Reads through caches on Redis
    Shared,
    /// The same, with leased near caches
    Near,
    /// Writes, and has no cache
    Writer,
}

/// The arguments of a reader or the writer.
#[derive(Debug, clap::Args)]
pub struct Args {
    role: Role,
    reading: Reading,
    postgres: String,
    redis: String,
    /// Decides its choice of rows and calls
    seed: u64,
    /// The process that started it, and that it does not outlive
    parent: u32,
}

/// A joined value starts with the id of its row.
fn joined_reads() -> Reads<String> {
    let row = |value: &String| value.split(' ').next().map(str::to_owned);
    Reads::new().key("links", ["id"]).rows("rows", ["id"], row).only_columns(["counter"])
}

/// Reads or writes until the parent has gone.
#[tokio::main(worker_threads = 2)]
pub async fn play(args: Args) -> Result<()> {
    let pool = PgPoolOptions::new().max_connections(CONNECTIONS).acquire_timeout(QUERY_TIMEOUT);
    let (pool, seeds) = (pool.connect_lazy(&args.postgres)?, Rng::with_seed(args.seed));
    let part = async {
        match args.role {
            Role::Writer => writer::write(pool, seeds).await,
            _ => reader::read(&args, pool, seeds).await,
        }
    };
    tokio::select! {
        played = part => played,
        () = orphaned(args.parent) => Ok(()),
    }
}
