//! The program behind `cargo xtask chaos`, which is also each of its replicas.

use std::env;

use anyhow::Result;
use cascache_chaos::{campaign, commits, replica, strict};
use clap::Parser;

#[derive(Parser)]
enum Command {
    /// Mix faults from a seed, and fail on any stale read
    #[command(override_usage = "cargo xtask chaos [--release] [OPTIONS]")]
    Run(campaign::Args),
    /// Be one replica
    Replica(replica::Args),
    /// Be one reader or writer on PostgreSQL
    Party(commits::Args),
    /// Be one process of the run on strict reads
    Strict(strict::Args),
}

fn main() -> Result<()> {
    match Command::parse() {
        Command::Run(args) => campaign::run(&env::current_exe()?, &args),
        Command::Replica(args) => replica::run(args),
        Command::Party(args) => commits::play(args),
        Command::Strict(args) => strict::play(args),
    }
}
