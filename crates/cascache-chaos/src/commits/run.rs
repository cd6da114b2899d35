//! The servers, the readers, and the blows that strike each writer.

use std::{
    fmt, fs,
    path::{Path, PathBuf},
    process::{self, Command},
};

use cascache::sql::{SqlSource, Watch, sqlx::PgPool};
use cascache_servers::{Postgres, Process, Proxy, Redis};
use clap::ValueEnum;
use tempfile::TempDir;

use super::{COMMITTED, FOREIGN, Method, Step};
use crate::wait::until;

/// Each reader makes this many reads while a writer is stopped, and again after it has ended.
const READS_PER_PHASE: i64 = 3;

/// What happens to a writer where it has stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Blow {
    /// It is killed.
    Kill,
    /// It is frozen, and thawed once the readers have read on.
    Freeze,
    /// Every process loses its connections to PostgreSQL.
    CutPostgres,
    /// Every process loses its connections to Redis.
    CutRedis,
    /// PostgreSQL crashes and recovers.
    CrashPostgres,
}

/// The counts of a run.
#[derive(Debug, Default)]
pub struct Tally {
    /// Reads that were judged.
    pub reads: i64,
    /// Answers that came from a cache.
    pub hits: i64,
    /// Reads that gave an older version than was visible.
    pub stale: i64,
    /// Writers that were struck.
    pub writers: u64,
    /// Their transactions that committed.
    pub commits: i64,
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { reads, hits, stale, writers, commits } = self;
        writeln!(f, "  writers        {writers} struck, {commits} committed")?;
        writeln!(f, "  reads          {reads} judged, {hits} hits")?;
        writeln!(f, "  violations     {stale} stale reads")
    }
}

/// PostgreSQL, Redis and two readers, one of which has a near cache. Dropping it ends them.
#[derive(Debug)]
pub struct Run {
    readers: Vec<Process>,
    links: [Proxy; 2],
    postgres: Postgres,
    _redis: Redis,
    program: PathBuf,
    method: Method,
    writers: u64,
    dir: TempDir,
}

impl Run {
    /// `program` must pass the arguments after `party` to [`play`](super::play).
    pub fn start(program: &Path, method: Method) -> Self {
        let (postgres, redis) = (Postgres::start(), Redis::start());
        postgres.query(&format!(
            "CREATE TABLE rows (id TEXT PRIMARY KEY, version BIGINT); \
             INSERT INTO rows VALUES ('{COMMITTED}', 0), ('{FOREIGN}', 0)"
        ));
        if method == Method::Source {
            install(&postgres.url()).expect("cannot install the watch");
        }
        let mut run = Self {
            readers: Vec::new(),
            links: [postgres.port(), redis.port()].map(Proxy::start),
            postgres,
            _redis: redis,
            program: program.to_owned(),
            method,
            writers: 0,
            dir: TempDir::with_prefix("cascache-chaos-").expect("cannot create a directory"),
        };
        run.readers = vec![run.spawn("direct", &[]), run.spawn("near", &["--near"])];
        run.await_arrival();
        run
    }

    /// Starts a writer, strikes it at `step`, and lets it end. With a source, `psql` writes too, and
    /// this waits until every reader caches both rows as they are.
    pub fn strike(&mut self, step: Step, blow: Blow) {
        self.writers += 1;
        let name = format!("writer-{}", self.writers);
        let go_on = self.dir.path().join(format!("{name}.go"));
        let path = go_on.to_string_lossy();
        let mut writer = self.spawn(&name, &["--stop", &spell(step), "--until", &path]);
        until("the writer stops", || writer.log().contains("stopped") || !writer.is_running());
        self.await_reads();
        self.postgres
            .query(&format!("UPDATE rows SET version = version + 1 WHERE id = '{FOREIGN}'"));
        match blow {
            Blow::Kill => writer.kill(),
            Blow::Freeze if writer.is_running() => {
                writer.freeze();
                self.await_reads();
                writer.thaw();
            }
            Blow::Freeze => {}
            Blow::CutPostgres => self.links[0].cut(),
            Blow::CutRedis => self.links[1].cut(),
            Blow::CrashPostgres => self.postgres.crash(),
        }
        fs::write(&go_on, "").expect("cannot release the writer");
        until("the writer ends", || !writer.is_running());
        self.await_reads();
        if self.method == Method::Source {
            self.await_arrival();
        }
    }

    /// Ends the run.
    pub fn finish(self) -> Tally {
        let sum = |at: usize| self.readers.iter().map(|reader| counts(reader)[at]).sum();
        let (writers, commits) = (self.writers, self.version(COMMITTED));
        Tally { reads: sum(0), hits: sum(1), stale: sum(2), writers, commits }
    }

    fn spawn(&self, name: &str, options: &[&str]) -> Process {
        let postgres = format!("postgres://postgres@127.0.0.1:{}/postgres", self.links[0].port());
        let mut command = Command::new(&self.program);
        command.args(["party", &spell(self.method), &postgres, &self.links[1].url()]);
        command.arg(process::id().to_string()).args(options);
        Process::spawn(&mut command, &self.dir.path().join(name))
    }

    fn await_reads(&self) {
        let goals: Vec<_> = self.readers.iter().map(|it| counts(it)[0] + READS_PER_PHASE).collect();
        for (reader, goal) in self.readers.iter().zip(goals) {
            until("a reader reads on", || counts(reader)[0] >= goal);
        }
    }

    fn await_arrival(&self) {
        let versions = [COMMITTED, FOREIGN].map(|id| self.version(id));
        for reader in &self.readers {
            until("every write has arrived", || counts(reader)[3..] == versions);
        }
    }

    fn version(&self, id: &str) -> i64 {
        let version = self.postgres.query(&format!("SELECT version FROM rows WHERE id = '{id}'"));
        version.parse().expect("a version is a number")
    }
}

#[tokio::main(flavor = "current_thread")]
async fn install(url: &str) -> anyhow::Result<()> {
    let source = SqlSource::builder(PgPool::connect(url).await?).timeout(crate::wait::PATIENCE);
    Ok(source.open().await?.install(&Watch::table("rows").key("row", "{id}")).await?)
}

/// The last whole line that a reader has printed.
fn counts(reader: &Process) -> [i64; 5] {
    let log = reader.log();
    let line = log.rsplit('\n').nth(1).unwrap_or("0 0 0 -1 -1");
    let numbers = line.split(' ').map(|it| it.parse().ok()).collect::<Option<Vec<_>>>();
    numbers.and_then(|it| it.try_into().ok()).unwrap_or_else(|| panic!("a reader failed:\n{log}"))
}

fn spell(value: impl ValueEnum) -> String {
    value.to_possible_value().expect("every value has a name").get_name().to_owned()
}
