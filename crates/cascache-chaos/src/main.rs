//! The program behind `cargo xtask chaos`, which is also each of its replicas.

use std::{
    env,
    fmt::Debug,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use cascache_chaos::{
    Deployment, Fault, Fleet, Report,
    commits::{self, Blow, Method, Run, Step, Tally},
    replica::{self, Role},
};
use clap::{Parser, ValueEnum, value_parser};
use fastrand::Rng;

/// Near hits would hide a fault of the store, so one replica has no near cache.
const ROLES: [Role; 4] = [Role::Leased, Role::Leased, Role::Leased, Role::Direct];

#[derive(Parser)]
enum Command {
    /// Mix faults from a seed, and fail on any stale read
    #[command(override_usage = "cargo xtask chaos [OPTIONS]")]
    Run {
        /// Decides the faults, their victims and the calls [default: random]
        #[arg(long)]
        seed: Option<u64>,
        /// For how long to start new faults, shared among the parts: 1 to 900
        #[arg(long, default_value_t = 120, value_parser = value_parser!(u64).range(1..=900))]
        seconds: u64,
        /// Run on this deployment alone [default: each in turn, and then the commits]
        #[arg(long)]
        deployment: Option<Deployment>,
        /// Only strike writers on PostgreSQL, which commit in this way
        #[arg(long, conflicts_with = "deployment")]
        commits: Option<Method>,
    },
    /// Be one replica
    Replica(replica::Args),
    /// Be one reader or writer on PostgreSQL
    Party(commits::Args),
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Replica(args) => replica::run(args),
        Command::Party(args) => commits::play(args),
        Command::Run { seed, seconds, deployment, commits } => {
            let seed = seed.unwrap_or_else(|| fastrand::u64(..1_000_000));
            let (deployments, method) = match (deployment, commits) {
                (None, None) => (Deployment::value_variants(), Some(Method::Source)),
                _ => (deployment.as_slice(), commits),
            };
            let parts = deployments.len() + usize::from(method.is_some());
            let share = Duration::from_secs(seconds) / parts as u32;
            let mut clean = true;
            for &deployment in deployments {
                clean &= mix(deployment, seed, share)?.is_clean();
            }
            if let Some(method) = method {
                clean &= strike_writers(method, seed, share)?.stale == 0;
            }
            ensure!(clean, "the guarantee was broken with seed {seed}");
            Ok(())
        }
    }
}

/// Strikes replicas on one deployment of Redis with each of its faults.
fn mix(deployment: Deployment, seed: u64, duration: Duration) -> Result<Report> {
    println!("{deployment:?}, seed {seed}");
    let mut fleet = Fleet::start(&env::current_exe()?, deployment, &ROLES, seed);
    let struck = deal(Fault::all(deployment), seed, duration, |fault| fleet.suffer(fault));
    let report = fleet.finish();
    println!("  faults         {struck}\n{report}");
    Ok(report)
}

/// Deals every blow at every step, in a shuffled order.
fn strike_writers(method: Method, seed: u64, duration: Duration) -> Result<Tally> {
    println!("Commits by {method:?}, seed {seed}");
    let mut run = Run::start(&env::current_exe()?, method);
    let at = |&step: &Step| Blow::value_variants().iter().map(move |&blow| (step, blow));
    let strikes: Vec<_> = Step::value_variants().iter().flat_map(at).collect();
    deal(strikes, seed, duration, |(step, blow)| run.strike(step, blow));
    let tally = run.finish();
    println!("{tally}");
    Ok(tally)
}

/// Plays shuffled decks of `cards` for `duration`, so that none repeats before all have been played.
/// Returns how many it played.
fn deal<T: Copy + Debug>(
    cards: Vec<T>,
    seed: u64,
    duration: Duration,
    mut play: impl FnMut(T),
) -> usize {
    let (mut random, started) = (Rng::with_seed(seed), Instant::now());
    let deck = std::iter::repeat_with(|| {
        let mut cards = cards.clone();
        random.shuffle(&mut cards);
        cards
    });
    let mut played = 0;
    for card in deck.flatten().take_while(|_| started.elapsed() < duration) {
        println!("  {:6.1} s  {card:?}", started.elapsed().as_secs_f64());
        play(card);
        played += 1;
    }
    played
}
