//! The program behind `cargo xtask chaos`, which is also each of its replicas.

use std::{
    env,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use cascache_chaos::{
    Deployment, Fault, Fleet, Report,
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
        /// For how long to start new faults, shared among the deployments: 1 to 900
        #[arg(long, default_value_t = 120, value_parser = value_parser!(u64).range(1..=900))]
        seconds: u64,
        /// Run on this deployment alone [default: each in turn]
        #[arg(long)]
        deployment: Option<Deployment>,
    },
    /// Be one replica
    Replica(replica::Args),
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Replica(args) => replica::run(args),
        Command::Run { seed, seconds, deployment } => {
            let seed = seed.unwrap_or_else(|| fastrand::u64(..1_000_000));
            let deployments =
                deployment.as_ref().map_or(Deployment::value_variants(), std::slice::from_ref);
            let share = Duration::from_secs(seconds) / deployments.len() as u32;
            let mut clean = true;
            for &deployment in deployments {
                clean &= mix(deployment, seed, share)?.is_clean();
            }
            ensure!(clean, "the guarantee was broken with seed {seed}");
            Ok(())
        }
    }
}

/// Deals the deployment's faults in a shuffled order, so that none repeats before all have struck.
fn mix(deployment: Deployment, seed: u64, duration: Duration) -> Result<Report> {
    println!("{deployment:?}, seed {seed}");
    let mut fleet = Fleet::start(&env::current_exe()?, deployment, &ROLES, seed);
    let (mut random, started) = (Rng::with_seed(seed), Instant::now());
    let deck = std::iter::repeat_with(|| {
        let mut faults = Fault::all(deployment);
        random.shuffle(&mut faults);
        faults
    });
    let mut struck = 0;
    for fault in deck.flatten().take_while(|_| started.elapsed() < duration) {
        println!("  {:6.1} s  {fault:?}", started.elapsed().as_secs_f64());
        fleet.suffer(fault);
        struck += 1;
    }
    let report = fleet.finish();
    println!("  faults         {struck}\n{report}");
    Ok(report)
}
