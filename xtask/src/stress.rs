//! `cargo xtask stress`.

use anyhow::Result;
use clap::ValueEnum;
use xshell::Shell;

use crate::results::{self, Run, name};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The scenarios to run [default: all]
    scenarios: Vec<Scenario>,
    /// Requests a second offered to the whole service, and where the search starts
    #[arg(long, default_value_t = 20_000)]
    rate: u64,
    /// How long the rate is offered to each contender, in turns of half a second
    #[arg(long, default_value_t = 20)]
    seconds: u64,
    /// The pause after each load's query in the delayed scenario
    #[arg(long, default_value_t = 5)]
    load_delay_ms: u64,
    #[command(flatten)]
    options: results::Options,
}

#[derive(Clone, Copy, ValueEnum)]
enum Scenario {
    /// The offered rate
    Steady,
    /// The offered rate, with slow loads
    Delayed,
    /// The highest rate that each contender sustains
    Search,
}

pub(crate) fn run(sh: &Shell, args: Args) -> Result<()> {
    let Args { scenarios, rate, seconds, load_delay_ms, options } = args;
    let scenarios = if scenarios.is_empty() { Scenario::value_variants() } else { &scenarios };
    let run = |scenario| Run {
        section: name(scenario),
        programs: &["stress"],
        flags: vec![
            format!("--rate={rate}"),
            format!("--seconds={seconds}"),
            format!("--load-delay-ms={load_delay_ms}"),
        ],
    };
    results::collect(sh, &scenarios.iter().map(run).collect::<Vec<_>>(), &options)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_page_has_a_place_for_every_scenario() {
        Scenario::value_variants().iter().for_each(results::assert_has_place);
    }
}
