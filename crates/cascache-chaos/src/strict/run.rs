//! The servers, the readers and the writer, and the incidents that befall them.

use std::{
    path::{Path, PathBuf},
    process::{self, Command},
    thread::sleep,
};

use cascache::sql::Watch;
use cascache_servers::{Flow, Postgres, PostgresPair, Process, Proxy, Redis, Replication};
use cascache_testkit::Floor;
use fastrand::Rng;

use super::{BY_KEY, BY_TAG, JOINED, LINK, Reading, Role, joined_reads};
use crate::{
    Note, Report,
    database::{self, number},
    fleet::OUTAGE,
    journal::now,
    member::{Members, spell},
    replica::workload::{GROUP, ROWS},
};

/// The seats. An incident picks one of the first two and one of the next two.
const ROLES: [Role; 5] = [Role::InMemory, Role::InMemory, Role::Shared, Role::Near, Role::Writer];
const READERS: [usize; 4] = [0, 1, 2, 3];
const WRITER: usize = 4;

/// How far the versions of one life of the database lie above those of the last.
const LIFE: u64 = 1 << 32;

/// One fault, from its start to its repair. Its victims are a reader with caches in memory and one
/// with caches on Redis.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Incident {
    /// The victims are killed, and others take their place.
    Kill,
    /// The victims are suspended while the writer goes on.
    Freeze,
    /// The victims' traffic to PostgreSQL is refused, held or lost for longer than their timeout.
    CutOff(Flow),
    /// No reader reaches Redis.
    CutOffRedis,
    /// The victims' address for PostgreSQL leads to a standby that has fallen behind.
    ReachStandby,
    /// PostgreSQL crashes, and loses commits that it had not written. The victims sleep through it.
    Crash,
    /// A standby that lacks the last commits takes over. The victims sleep through it.
    FailOver,
}

impl Incident {
    /// Every incident.
    pub const ALL: [Self; 10] = [
        Self::Kill,
        Self::Freeze,
        Self::CutOff(Flow::Closed),
        Self::CutOff(Flow::Stalled),
        Self::CutOff(Flow::DropReplies),
        Self::CutOff(Flow::Blackhole),
        Self::CutOffRedis,
        Self::ReachStandby,
        Self::Crash,
        Self::FailOver,
    ];
}

/// PostgreSQL with a standby, Redis, four readers and a writer. Dropping it ends them.
#[derive(Debug)]
pub struct Run {
    members: Members,
    /// The member in each seat.
    seats: [usize; ROLES.len()],
    /// Each seat's way to PostgreSQL.
    links: [Proxy; ROLES.len()],
    redis_link: Proxy,
    /// `None` only during a failover.
    pair: Option<PostgresPair>,
    _redis: Redis,
    program: PathBuf,
    reading: Reading,
    random: Rng,
    lives: u64,
    lost_updates: u64,
}

impl Run {
    /// Starts everything, and waits until every reader hits. `program` must pass the arguments after
    /// `strict` to [`play`](super::play).
    pub fn start(program: &Path, reading: Reading, seed: u64) -> Self {
        let (postgres, redis) = (Postgres::start(), Redis::start());
        postgres.query(include_str!("schema.sql"));
        postgres.query(&format!(
            "INSERT INTO rows SELECT id, id / {GROUP} FROM generate_series(0, {ROWS} - 1) AS id"
        ));
        postgres.query(&format!("INSERT INTO links SELECT id + {LINK}, id FROM rows"));
        let watch = Watch::table("rows").key(BY_KEY, "{id}").tag(BY_TAG, "group:{grp}");
        for watch in joined_reads().watches(JOINED).iter().chain([&watch]) {
            database::install(&postgres, watch).expect("cannot install a watch");
        }
        let mut run = Self {
            members: Members::new(program, seed),
            seats: Default::default(),
            links: ROLES.map(|_| Proxy::start(postgres.port())),
            redis_link: Proxy::start(redis.port()),
            pair: Some(PostgresPair::around(postgres, Replication::Asynchronous)),
            _redis: redis,
            program: program.to_owned(),
            reading,
            random: Rng::with_seed(seed),
            lives: 0,
            lost_updates: 0,
        };
        run.begin_life();
        (0..ROLES.len()).for_each(|seat| run.fill(seat));
        run.await_work();
        run
    }

    /// Injects `incident`, repairs it, and waits until every reader hits again.
    ///
    /// # Panics
    /// If a process does not recover.
    pub fn suffer(&mut self, incident: Incident) {
        let victims = [self.random.usize(0..2), self.random.usize(2..4)];
        match incident {
            Incident::Kill => {
                self.signal(&victims, Process::kill);
                victims.into_iter().for_each(|seat| self.fill(seat));
            }
            Incident::Freeze => self.without(&victims, Self::await_outage),
            Incident::CutOff(flow) => {
                victims.iter().for_each(|&seat| self.links[seat].set(flow));
                self.await_outage();
                victims.iter().for_each(|&seat| self.links[seat].set(Flow::Open));
                // They must get over connections that stay silent. Only then are those closed.
                self.await_work();
                victims.iter().for_each(|&seat| self.links[seat].cut());
            }
            Incident::CutOffRedis => {
                self.redis_link.set(Flow::Closed);
                self.await_outage();
                self.redis_link.set(Flow::Open);
            }
            Incident::ReachStandby => {
                self.strand_standby();
                self.point(&victims, &self.pair().standby);
                self.await_outage();
                self.point(&victims, &self.pair().primary);
                self.pair().reconnect();
            }
            Incident::Crash => {
                self.pair().primary.set("synchronous_commit", "off");
                self.pair().primary.freeze_log_writer();
                self.lose_commits(victims, |run| run.pair().primary.crash());
                self.pair().primary.set("synchronous_commit", "on");
            }
            Incident::FailOver => {
                self.strand_standby();
                self.lose_commits(victims, Self::fail_over);
            }
        }
        self.await_work();
    }

    /// At least this many updates of a row were committed and then lost.
    pub fn lost_updates(&self) -> u64 {
        self.lost_updates
    }

    /// Ends the processes, and judges all that they read.
    pub fn finish(self) -> Report {
        self.members.finish()
    }

    /// Lets the readers cache the commits that `lose` then undoes. The victims wake only once the
    /// server is past its old transaction ids, so they never see those go backwards.
    fn lose_commits(&mut self, victims: [usize; 2], lose: impl FnOnce(&mut Self)) {
        let updates = |run: &Self| number(&run.pair().primary, "SELECT sum(counter) FROM rows");
        self.await_work();
        self.without(&victims, |run| {
            let last_id = number(&run.pair().primary, "SELECT pg_current_xact_id()");
            let before = updates(run);
            lose(run);
            run.lost_updates += before.saturating_sub(updates(run));
            run.begin_life();
            run.pair().primary.wait_until(&format!("pg_current_xact_id() > '{last_id}'"));
        });
    }

    fn fail_over(&mut self) {
        let promoted = self.pair.take().expect("the run has servers").fail_over();
        self.point(&READERS, &promoted);
        self.point(&[WRITER], &promoted);
        self.pair = Some(PostgresPair::around(promoted, Replication::Asynchronous));
    }

    /// Makes all that was read so far stale, and lets loads and writes go on: see `schema.sql`.
    fn begin_life(&mut self) {
        self.lives += 1;
        let floor = Floor { version: self.lives * LIFE, since: now() };
        (0..ROWS).for_each(|row| self.members.raise(row, floor));
        self.pair().primary.query(&format!("INSERT INTO life VALUES ({})", floor.version));
    }

    fn strand_standby(&self) {
        self.pair().catch_up();
        self.pair().cut_off();
    }

    fn point(&self, seats: &[usize], server: &Postgres) {
        for &seat in seats {
            self.links[seat].point_at(server.port());
            self.links[seat].cut();
        }
    }

    /// Starts a process in `seat`.
    fn fill(&mut self, seat: usize) {
        let mut command = Command::new(&self.program);
        command.args(["strict", &spell(ROLES[seat]), &spell(self.reading)]);
        command.args([database::url(&self.links[seat]), self.redis_link.url()]);
        command.args([self.random.u64(..).to_string(), process::id().to_string()]);
        self.seats[seat] = self.members.spawn(&mut command);
    }

    /// Suspends the processes in `seats` for `incident`.
    fn without(&mut self, seats: &[usize], incident: impl FnOnce(&mut Self)) {
        self.signal(seats, Process::freeze);
        incident(self);
        self.signal(seats, Process::thaw);
    }

    fn signal(&mut self, seats: &[usize], signal: fn(&mut Process)) {
        seats.iter().for_each(|&seat| signal(self.members.process(self.seats[seat])));
    }

    fn await_outage(&mut self) {
        sleep(OUTAGE);
        self.await_writes();
    }

    fn await_writes(&mut self) {
        self.members.await_more(8, [(self.seats[WRITER], Note::Write)]);
    }

    /// Waits until the writer has committed, and each reader has then hit on each kind of
    /// value. The writer rests meanwhile, since on a busy machine its writes outrun the reads.
    fn await_work(&mut self) {
        const KINDS: [Note; 3] = [Note::TaggedHit, Note::DerivedHit, Note::JoinedHit];
        self.await_writes();
        let hits = |seat| KINDS.map(|note| (self.seats[seat], note));
        let hits = READERS.map(hits).concat();
        self.without(&[WRITER], |run| run.members.await_more(4, hits));
    }

    fn pair(&self) -> &PostgresPair {
        self.pair.as_ref().expect("the run has servers")
    }
}
