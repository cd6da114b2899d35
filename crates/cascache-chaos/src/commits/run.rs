//! The servers, the readers, and the blows that strike each writer.

use std::{
    fs,
    path::{Path, PathBuf},
    process::{self, Command},
    thread::sleep,
    time::Duration,
};

use cascache::sql::Watch;
use cascache_servers::{Postgres, Process, Proxy, Redis};
use clap::ValueEnum;
use tempfile::TempDir;

use super::{COMMITTED, FOREIGN, Method, Step};
use crate::{
    Report, database,
    member::{Members, spell},
    wait::until,
};

/// The readers' numbers among the members.
const READERS: [usize; 2] = [0, 1];

/// Each reader makes at least this many reads while a writer is stopped, and again after it has ended.
const READS_PER_PHASE: u64 = 3;
const SHORTEST_PHASE: Duration = Duration::from_millis(50);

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
#[derive(Debug)]
pub struct Tally {
    /// The reads. One is stale if it gave an older version than any reader had seen in the database.
    pub report: Report,
    /// Writers that reached their step and were struck there.
    pub struck: u64,
    /// Transactions that committed.
    pub commits: u64,
}

/// PostgreSQL, Redis and two readers, one of which has a near cache. Dropping it ends them.
#[derive(Debug)]
pub struct Run {
    readers: Members,
    links: [Proxy; 2],
    postgres: Postgres,
    _redis: Redis,
    program: PathBuf,
    method: Method,
    writers: u64,
    struck: u64,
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
            let watch = Watch::table("rows").key("row", "{id}");
            database::install(&postgres, &watch).expect("cannot install the watch");
        }
        let mut run = Self {
            readers: Members::new(program, 0),
            links: [postgres.port(), redis.port()].map(Proxy::start),
            postgres,
            _redis: redis,
            program: program.to_owned(),
            method,
            writers: 0,
            struck: 0,
            dir: TempDir::with_prefix("cascache-chaos-").expect("cannot create a directory"),
        };
        for options in [&[][..], &["--near"]] {
            let mut reader = run.party(options);
            run.readers.spawn(&mut reader);
        }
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
        let mut party = self.party(&["--stop", &spell(step), "--until", &path]);
        let mut writer = Process::spawn(&mut party, &self.dir.path().join(name));
        until("the writer stops", || writer.log().contains("stopped") || !writer.is_running());
        self.await_reads();
        self.postgres
            .query(&format!("UPDATE rows SET version = version + 1 WHERE id = '{FOREIGN}'"));
        self.struck += u64::from(writer.is_running());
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
        let (struck, commits) = (self.struck, self.version(COMMITTED));
        Tally { report: self.readers.finish(), struck, commits }
    }

    fn party(&self, options: &[&str]) -> Command {
        let postgres = database::url(&self.links[0]);
        let mut command = Command::new(&self.program);
        command.args(["party", &spell(self.method), &postgres, &self.links[1].url()]);
        command.arg(process::id().to_string()).args(options);
        command
    }

    fn await_reads(&mut self) {
        let goals = READERS.map(|reader| self.readers.progress(reader).reads + READS_PER_PHASE);
        sleep(SHORTEST_PHASE);
        for (reader, goal) in READERS.into_iter().zip(goals) {
            until("a reader reads on", || self.readers.progress(reader).reads >= goal);
        }
    }

    fn await_arrival(&mut self) {
        let versions = Some((self.version(COMMITTED), self.version(FOREIGN)));
        for reader in READERS {
            until("every write has arrived", || self.readers.progress(reader).holds == versions);
        }
    }

    fn version(&self, id: &str) -> u64 {
        database::number(&self.postgres, &format!("SELECT version FROM rows WHERE id = '{id}'"))
    }
}
