//! Counts stale reads after commits, across processes on PostgreSQL and Redis.
//!
//! Readers look at a row in the database and then read it through their cache, so a read is judged
//! from the moment that a commit is visible. Each write is a process of its own, which stops at one
//! step of its commit and is struck there.

mod reader;
mod run;
mod writer;

use std::{path::PathBuf, time::Duration};

use anyhow::Result;
use cascache::{
    Cache, CacheBuilder, Store,
    codec::Utf8,
    redis::{RedisStore, RedisStoreBuilder},
    sql::{
        SqlSource,
        sqlx::{PgPool, Postgres},
    },
};
use clap::ValueEnum;
pub use run::{Blow, Run, Tally};

use crate::{database::TTL, replica::LEASE, wait::orphaned};

/// The deadline of a statement or a command. A frozen writer loses its locks after twice this.
const TIMEOUT: Duration = Duration::from_secs(5);

/// The row that writers commit to, and the row that only `psql` writes.
const COMMITTED: &str = "1";
const FOREIGN: &str = "2";

/// How the processes keep their caches current.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Method {
    /// `source.commit`.
    Source,
    /// `COMMIT` and then `invalidate`, with no source. It goes stale.
    InvalidateAfter,
}

/// Where a writer stops.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Step {
    /// It has changed the row.
    Updated,
    /// It is about to invalidate.
    Invalidating,
    /// The store has invalidated.
    Invalidated,
    /// Its commit has returned.
    Committed,
}

/// The arguments of a reader or a writer.
#[derive(Debug, clap::Args)]
pub struct Args {
    method: Method,
    postgres: String,
    redis: String,
    /// The process that started it, and that it does not outlive
    parent: u32,
    /// Write once, and stop at this step until the file exists [default: read]
    #[arg(long, requires = "until")]
    stop: Option<Step>,
    /// The file that lets a writer go on
    #[arg(long)]
    until: Option<PathBuf>,
    /// Read through a near cache
    #[arg(long)]
    near: bool,
}

/// Reads or writes until it is done or the parent has gone.
#[tokio::main(flavor = "current_thread")]
pub async fn play(args: Args) -> Result<()> {
    let part = async {
        match args.stop.zip(args.until.as_deref()) {
            Some((step, until)) => writer::write(&args, step, until).await,
            None => reader::read(&args).await,
        }
    };
    tokio::select! {
        played = part => played,
        () = orphaned(args.parent) => Ok(()),
    }
}

/// What each process opens.
struct Service {
    pool: PgPool,
    source: Option<SqlSource<Postgres>>,
    rows: Cache<String>,
}

impl Args {
    fn store(&self) -> RedisStoreBuilder {
        RedisStore::builder(&self.redis).timeout(TIMEOUT).leases(LEASE)
    }

    /// A writer's follower rests, so that the only invalidation it makes is its commit's.
    async fn open(&self, store: impl Store) -> Result<Service> {
        let pool = PgPool::connect(&self.postgres).await?;
        let mut cache: CacheBuilder<String> = Cache::builder("row").ttl(TTL);
        if self.near {
            cache = cache.near_cache(10);
        }
        let mut source = None;
        if self.method == Method::Source {
            let mut builder = SqlSource::builder(pool.clone()).timeout(TIMEOUT);
            if self.stop.is_some() {
                builder = builder.poll_interval(TTL);
            }
            cache = cache.source(source.insert(builder.open().await?));
        }
        Ok(Service { pool, source, rows: cache.build(store, Utf8)? })
    }
}
