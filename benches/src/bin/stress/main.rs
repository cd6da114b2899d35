//! `cargo xtask stress`: a service of several processes under an open-loop load.

mod fleet;
mod generator;
mod protocol;
mod report;
mod service;

use std::time::Duration;

use anyhow::{Result, ensure};
use cascache_benches::{
    search::highest_rate,
    table::{Table, verdict},
    units::{count, rate},
};
use cascache_servers::{Postgres, Redis};
use clap::{Parser, value_parser};

use crate::{
    fleet::Fleet,
    protocol::{Contender, Load, Setup},
};

/// The most requests in one run. Each is logged, at up to 100 bytes in all.
const MAX_REQUESTS: u64 = 50_000_000;
const MAX_RATE: usize = 4_000_000;
const SEARCH_SECONDS: u64 = 2;

#[derive(Parser)]
enum Command {
    /// The offered rate
    Steady(Offer),
    /// The offered rate, with a pause after each load's query
    Delayed(Offer),
    /// The highest rate that each contender sustains
    Search(Offer),
    /// One process of the service
    #[command(hide = true)]
    Replica(Setup),
}

#[derive(Clone, Copy, clap::Args)]
struct Offer {
    #[arg(long, value_parser = value_parser!(u64).range(100..=MAX_RATE as u64))]
    rate: u64,
    #[arg(long, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: u64,
    #[arg(long, value_parser = value_parser!(u64).range(1..=1000))]
    load_delay_ms: u64,
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Steady(offer) => compare(offer, Duration::ZERO),
        Command::Delayed(offer) => compare(offer, Duration::from_millis(offer.load_delay_ms)),
        Command::Search(offer) => search(offer),
        Command::Replica(setup) => generator::serve(&setup),
    }
}

fn compare(Offer { rate, seconds, .. }: Offer, load_delay: Duration) -> Result<()> {
    ensure!(
        rate * seconds <= MAX_REQUESTS,
        "a run logs every request, and {} at most: lower --rate or --seconds",
        count(MAX_REQUESTS as usize)
    );
    let load = Load { rate, seconds, load_delay };
    let outcomes = each_contender(|fleet| fleet.offer(load))?;
    report::print(load, &outcomes);
    Ok(())
}

fn search(offer: Offer) -> Result<()> {
    let found = each_contender(|fleet| {
        let mut stale_reads = 0;
        let mut sustains = |rate| {
            let load = Load { rate, seconds: SEARCH_SECONDS, load_delay: Duration::ZERO };
            let outcome = fleet.offer(load)?;
            stale_reads += outcome.stale_reads;
            anyhow::Ok(outcome.is_sustained())
        };
        // A second try, so that one hiccup of the machine does not end the search.
        let highest = highest_rate(offer.rate as usize, MAX_RATE, |rate| {
            Ok(sustains(rate as u64)? || sustains(rate as u64)?)
        })?;
        Ok((highest, stale_reads))
    })?;
    let mut table =
        Table::new(&["contender", "highest sustained rate", "stale reads in the search", "holds"]);
    for (contender, (highest, stale_reads)) in found {
        let holds = if contender == Contender::Plain { "" } else { verdict(stale_reads == 0) };
        table.row(&[&contender.name(), &rate(highest as f64), &count(stale_reads), &holds]);
    }
    println!("{table}");
    Ok(())
}

/// Gives each contender in turn a new table, a new Redis and new processes.
fn each_contender<T>(mut run: impl FnMut(&mut Fleet) -> Result<T>) -> Result<Vec<(Contender, T)>> {
    let postgres = Postgres::start();
    let each = Contender::ALL.into_iter().map(|contender| {
        let redis = Redis::start();
        let mut fleet = Fleet::start(contender, &postgres.url(), &redis.url())?;
        Ok((contender, run(&mut fleet)?))
    });
    each.collect()
}
