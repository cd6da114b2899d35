//! The project's own commands. Each has a file of its name.

mod chaos;
mod install;
mod lint;
mod package;
mod test;
mod workspace;

use std::path::Path;

use anyhow::{Context, Result};
use clap::Parser;
use xshell::Shell;

/// Tests, checks and measures cascache.
#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Command {
    /// Install any missing server, then run every test and doctest
    Test(test::Args),
    /// Check formatting, lints, docs, licences, features and dependencies
    Lint(lint::Args),
    /// Package the crates, and run the README's example from them and from git
    Package(package::Args),
    /// Count stale reads across processes while replicas and Redis fail
    Chaos(chaos::Args),
}

fn main() -> Result<()> {
    let command = Command::parse();
    let sh = Shell::new()?;
    sh.change_dir(Path::new(env!("CARGO_MANIFEST_DIR")).parent().context("xtask has no parent")?);
    match command {
        Command::Test(args) => test::run(&sh, args),
        Command::Lint(args) => lint::run(&sh, args),
        Command::Package(args) => package::run(&sh, args),
        Command::Chaos(args) => chaos::run(&sh, args),
    }
}
