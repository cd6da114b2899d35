//! The project's own commands. Each has a file of its name.

mod bench;
mod chaos;
mod compat;
mod fuzz;
mod install;
mod instructions;
mod lint;
mod listing;
mod markdown;
mod package;
mod plot;
mod results;
mod stress;
mod svg;
mod test;
mod workspace;

use std::{env, os::unix::process::CommandExt, path::Path, process};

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
    /// Package the crates, and follow the README with them and from git
    Package(package::Args),
    /// Run each release beside today's code, and compile its tests and docs against today's crates
    Compat(compat::Args),
    /// Count stale reads across processes while replicas and Redis fail
    Chaos(chaos::Args),
    /// Feed damaged bytes to the frame decoder and the codecs
    Fuzz(fuzz::Args),
    /// Measure cascache beside plain caches
    Bench(bench::Args),
    /// Load a service of 5 processes on PostgreSQL and Redis, and count stale reads
    Stress(stress::Args),
    /// Draw the early-refresh curve and the benchmarks' chart into docs/
    Plot,
}

fn main() -> Result<()> {
    shed_package_variables()?;
    let command = Command::parse();
    let sh = Shell::new()?;
    sh.change_dir(Path::new(env!("CARGO_MANIFEST_DIR")).parent().context("xtask has no parent")?);
    match command {
        Command::Test(args) => test::run(&sh, args),
        Command::Lint(args) => lint::run(&sh, args),
        Command::Package(args) => package::run(&sh, args),
        Command::Compat(args) => compat::run(&sh, args),
        Command::Chaos(args) => chaos::run(&sh, args),
        Command::Fuzz(args) => fuzz::run(&sh, args),
        Command::Bench(args) => bench::run(&sh, args),
        Command::Stress(args) => stress::run(&sh, args),
        Command::Plot => plot::run(&sh),
    }
}

/// Starts again without the variables in which `cargo run` describes this package. ring's build
/// script watches them, so ring and all that uses it would be compiled again whenever Cargo is run
/// from here after a shell, or from a shell after here.
fn shed_package_variables() -> Result<()> {
    let names = env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    let is_ours = |name: &String| name.starts_with("CARGO_PKG_") || name == "CARGO_MANIFEST_DIR";
    let ours: Vec<_> = names.filter(is_ours).collect();
    if ours.is_empty() {
        return Ok(());
    }
    let mut again = process::Command::new(env::current_exe()?);
    for name in ours {
        again.env_remove(name);
    }
    Err(again.args(env::args_os().skip(1)).exec()).context("cannot start xtask again")
}
