//! `cargo xtask fuzz`.

use anyhow::{Context, Result};
use clap::value_parser;
use xshell::{Shell, cmd};

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The targets to run [default: all]
    targets: Vec<String>,
    /// How long each target runs
    #[arg(long, default_value_t = 36, value_parser = value_parser!(u32).range(1..=86_400))]
    seconds: u32,
}

pub(crate) fn run(sh: &Shell, Args { mut targets, seconds }: Args) -> Result<()> {
    let all = cmd!(sh, "cargo fuzz list").read();
    let all = all.context("this needs cargo-fuzz: run `cargo install --locked cargo-fuzz`")?;
    if targets.is_empty() {
        targets = all.lines().map(str::to_owned).collect();
    }
    let time = format!("-max_total_time={seconds}");
    let options = [&time, "-len_control=0", "-timeout=20", "-verbosity=0", "-print_final_stats=1"];
    for target in targets {
        cmd!(sh, "cargo fuzz run --sanitizer none {target} -- {options...}").run()?;
    }
    Ok(())
}
