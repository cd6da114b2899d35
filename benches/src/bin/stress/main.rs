//! `cargo xtask stress`: a service of several processes under an open-loop load.

mod fleet;
mod generator;
mod protocol;
mod report;
mod service;
mod turn;

use std::time::Duration;

use anyhow::Result;
use cascache_benches::{
    search::Staircase,
    units::{count, rate, time},
};
use clap::{Parser, value_parser};

use crate::{
    fleet::Fleet,
    protocol::{Contender, Load, Setup},
    report::Turns,
    turn::Turn,
};

/// It bounds memory too: each request of a turn is logged, at up to 100 bytes in all.
const MAX_RATE: u64 = 4_000_000;
const TURN_MILLIS: u64 = 500;
/// Longer, so that a rate which is a little too high has time to build a backlog.
const SEARCH_TURN_MILLIS: u64 = 1000;
/// The first half finds the limit, and the second half measures it.
const SEARCH_ROUNDS: usize = 18;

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
    #[arg(long, value_parser = value_parser!(u64).range(100..=MAX_RATE))]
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
    let load = Load { rate, millis: TURN_MILLIS, load_delay };
    let rounds = (seconds * 1000 / TURN_MILLIS) as usize;
    let turns = take_turns(rounds, |_, fleet| offer(fleet, load))?;
    report::print_latencies(load, &turns);
    turns.iter().try_for_each(Turns::check_promise)
}

fn search(first: Offer) -> Result<()> {
    let mut searches = Contender::ALL.map(|_| (Staircase::new(first.rate, MAX_RATE), Vec::new()));
    let turns = take_turns(SEARCH_ROUNDS, |index, fleet| {
        let (stairs, estimates) = &mut searches[index];
        let (rate, millis) = (stairs.rate(), SEARCH_TURN_MILLIS);
        let turn = offer(fleet, Load { rate, millis, load_delay: Duration::ZERO })?;
        estimates.push(stairs.record(turn.is_sustained()));
        Ok(turn)
    })?;
    let settled = searches.each_ref().map(|(_, estimates)| &estimates[SEARCH_ROUNDS / 2..]);
    report::print_limits(&turns, &settled);
    turns.iter().try_for_each(Turns::check_promise)
}

/// Starts every contender's fleet, then gives each one turn a round. The order rotates.
fn take_turns(
    rounds: usize,
    mut play: impl FnMut(usize, &mut Fleet) -> Result<Turn>,
) -> Result<Vec<Turns>> {
    let mut fleets = Contender::ALL.into_iter().map(Fleet::start).collect::<Result<Vec<_>>>()?;
    let mut turns = Contender::ALL.map(|contender| Turns { contender, all: Vec::new() });
    for round in 0..rounds {
        for index in (0..turns.len()).map(|place| (place + round) % Contender::ALL.len()) {
            turns[index].all.push(play(index, &mut fleets[index])?);
        }
    }
    Ok(turns.into())
}

/// Shows the turn's progress too.
fn offer(fleet: &mut Fleet, load: Load) -> Result<Turn> {
    let turn = fleet.offer(load)?;
    let (name, offered) = (fleet.contender.name(), rate(load.rate as f64));
    let (p50, p99, failed) = (time(turn.p50), time(turn.p99), count(turn.failed));
    eprintln!("{name} at {offered}: p50 {p50}, p99 {p99}, {failed} failed");
    Ok(turn)
}
