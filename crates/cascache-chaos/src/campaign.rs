//! Runs the parts side by side, seed after seed, until enough has been judged.

use std::{
    fmt::{self, Debug},
    iter,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow, ensure};
use clap::{ValueEnum, value_parser};
use fastrand::Rng;

use crate::{
    Deployment, Fault, Fleet, Note, Report,
    commits::{Blow, Method, Run, Step},
    replica::Role,
    strict::{self, Incident, Reading},
};

/// Near hits would hide a fault of the store, so one replica has no near cache.
const ROLES: [Role; 4] = [Role::Hot, Role::Hot, Role::Hot, Role::Direct];

/// What to run, and until when.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The first seed. A seed decides the faults, their victims and the calls [default: random]
    #[arg(long)]
    seed: Option<u64>,
    /// For how long to start new faults with each seed: 1 to 900
    #[arg(long, default_value_t = 30, value_parser = value_parser!(u64).range(1..=900))]
    seconds: u64,
    /// Go on to the next seed until this many reads have been judged
    #[arg(long, default_value_t = 0)]
    reads: u64,
    /// Go on to the next seed until this many faults have struck
    #[arg(long, default_value_t = 0)]
    faults: u64,
    /// Start no fault after this many seconds, and fail if a count is still short: 1 to 86400
    #[arg(long, default_value_t = 1200, value_parser = value_parser!(u64).range(1..=86_400))]
    time_limit: u64,
    /// Run on this deployment alone [default: all of them, the commits and the strict reads]
    #[arg(long)]
    deployment: Option<Deployment>,
    /// Only strike writers on PostgreSQL, which commit in this way
    #[arg(long, conflicts_with = "deployment")]
    commits: Option<Method>,
    /// Only run readers of PostgreSQL beside writers that have no cache, and read in this way
    #[arg(long, conflicts_with_all = ["deployment", "commits"])]
    readers: Option<Reading>,
}

/// Prints a table of counts by seed and part, and fails on any violation. `program` is this
/// crate's.
pub fn run(program: &Path, args: &Args) -> Result<()> {
    let (started, parts) = (Instant::now(), args.parts());
    let limit = started + Duration::from_secs(args.time_limit);
    let (mut sums, mut total) = (vec![Counts::default(); parts.len()], Counts::default());
    let is_enough = |total: Counts| total.reads >= args.reads && total.faults >= args.faults;
    let (mut rows, mut broken) = (Vec::new(), None);
    let mut seed = args.seed.unwrap_or_else(|| fastrand::u64(..1_000_000));
    loop {
        let dealer = Dealer { seed, duration: Duration::from_secs(args.seconds), limit };
        let outcomes = thread::scope(|scope| {
            let spawn = |&part: &Part| scope.spawn(move || part.run(program, dealer));
            let threads: Vec<_> = parts.iter().map(spawn).collect();
            threads.into_iter().map(|thread| thread.join()).collect::<Vec<_>>()
        });
        for ((part, sum), outcome) in parts.iter().zip(&mut sums).zip(outcomes) {
            let Ok((counts, report)) = outcome else {
                broken = Some(anyhow!("{part} did not finish with seed {seed}"));
                continue;
            };
            // The readers of commits note no invalidations or leases.
            if !matches!(part, Part::Commits(_)) || !report.is_clean() {
                eprintln!("{part}, seed {seed}\n  faults         {}\n{report}", counts.faults);
            }
            if !report.is_clean() {
                broken = Some(anyhow!("{part} broke the guarantee with seed {seed}"));
            }
            rows.push(format!("| {seed} | {part} | {counts} |"));
            sum.add(counts);
            total.add(counts);
        }
        if broken.is_some() || is_enough(total) || Instant::now() >= limit {
            break;
        }
        seed = seed.wrapping_add(1);
    }

    println!("| seed | part | {} |", Counts::TITLES.join(" | "));
    println!("|{}", " --- |".repeat(2 + Counts::TITLES.len()));
    rows.iter().for_each(|row| println!("{row}"));
    if rows.len() > parts.len() {
        parts.iter().zip(sums).for_each(|(part, sum)| println!("| all | {part} | {sum} |"));
    }
    println!("| all | all | {total} |\n\nIt took {} s.", started.elapsed().as_secs());
    broken.map_or(Ok(()), Err)?;
    let Args { reads, faults, .. } = args;
    ensure!(is_enough(total), "the time limit came before {reads} reads and {faults} faults");
    Ok(())
}

impl Args {
    fn parts(&self) -> Vec<Part> {
        let chosen = self.deployment.map(Part::Replicas).or(self.commits.map(Part::Commits));
        if let Some(part) = chosen.or(self.readers.map(Part::Readers)) {
            return vec![part];
        }
        let replicas = Deployment::value_variants().iter().copied().map(Part::Replicas);
        replicas.chain([Part::Commits(Method::Source), Part::Readers(Reading::Strict)]).collect()
    }
}

/// Servers and processes that share nothing with the other parts.
#[derive(Clone, Copy)]
enum Part {
    /// Replicas on one deployment of Redis suffer each of its faults.
    Replicas(Deployment),
    /// Writers take every blow at every step.
    Commits(Method),
    /// Readers of PostgreSQL suffer every incident.
    Readers(Reading),
}

impl Part {
    fn run(self, program: &Path, dealer: Dealer) -> (Counts, Report) {
        match self {
            Self::Replicas(deployment) => {
                let mut fleet = Fleet::start(program, deployment, &ROLES, dealer.seed);
                let faults = dealer.deal(self, &Fault::all(deployment), |it| fleet.suffer(it));
                let report = fleet.finish();
                (Counts::of(faults, report.count(Note::Write), &report), report)
            }
            Self::Commits(method) => {
                let mut run = Run::start(program, method);
                let at = |&step: &Step| Blow::value_variants().iter().map(move |&it| (step, it));
                let strikes: Vec<_> = Step::value_variants().iter().flat_map(at).collect();
                dealer.deal(self, &strikes, |(step, blow)| run.strike(step, blow));
                let tally = run.finish();
                (Counts::of(tally.struck, tally.commits, &tally.report), tally.report)
            }
            Self::Readers(reading) => {
                let mut run = strict::Run::start(program, reading, dealer.seed);
                let faults = dealer.deal(self, &Incident::ALL, |it| run.suffer(it));
                eprintln!("{self}: crashes and failovers lost {} updates", run.lost_updates());
                let report = run.finish();
                (Counts::of(faults, report.count(Note::Write), &report), report)
            }
        }
    }
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Replicas(deployment) => write!(f, "{deployment:?}"),
            Self::Commits(_) => f.write_str("Commits"),
            Self::Readers(reading) => write!(f, "{reading:?} reads"),
        }
    }
}

#[derive(Clone, Copy)]
struct Dealer {
    seed: u64,
    duration: Duration,
    limit: Instant,
}

impl Dealer {
    /// Plays shuffled decks of `cards`, so that none repeats before all have been played. Returns
    /// how many it played.
    fn deal<T: Copy + Debug>(self, part: Part, cards: &[T], mut play: impl FnMut(T)) -> u64 {
        let (mut random, started) = (Rng::with_seed(self.seed), Instant::now());
        let end = self.limit.min(started + self.duration);
        let decks = iter::repeat_with(|| {
            let mut cards = cards.to_vec();
            random.shuffle(&mut cards);
            cards
        });
        let mut played = 0;
        for card in decks.flatten().take_while(|_| Instant::now() < end) {
            eprintln!("{:6.1} s  {part}: {card:?}", started.elapsed().as_secs_f64());
            play(card);
            played += 1;
        }
        played
    }
}

/// The figures in a row of the table.
#[derive(Clone, Copy, Default)]
struct Counts {
    faults: u64,
    reads: u64,
    near_hits: u64,
    store_hits: u64,
    writes: u64,
    stale: u64,
}

impl Counts {
    const TITLES: [&str; 6] =
        ["faults", "reads", "near hits", "store hits", "writes", "stale reads"];

    fn of(faults: u64, writes: u64, report: &Report) -> Self {
        let [near_hits, store_hits] = [Note::NearHit, Note::StoreHit].map(|it| report.count(it));
        Self { faults, reads: report.reads, near_hits, store_hits, writes, stale: report.stale }
    }

    fn add(&mut self, more: Self) {
        self.faults += more.faults;
        self.reads += more.reads;
        self.near_hits += more.near_hits;
        self.store_hits += more.store_hits;
        self.writes += more.writes;
        self.stale += more.stale;
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { faults, reads, near_hits, store_hits, writes, stale } = self;
        write!(f, "{faults} | {reads} | {near_hits} | {store_hits} | {writes} | {stale}")
    }
}
