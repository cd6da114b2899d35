//! `cargo xtask compat`: today's code works beside each release, and with its callers.

mod api;
mod peer;
mod release;

use anyhow::{Context, Result};
use clap::ValueEnum;
use xshell::{Shell, cmd};

use self::release::Release;
use crate::workspace::Workspace;

/// The released commits, oldest first.
const RELEASES: [&str; 1] = ["e1b197049b6d109107a7c642c222eb5b78c4dc89"];

/// What `cargo xtask test` builds with. Other flags would unify other features, and every
/// dependency would be compiled again.
const AS_TESTED: [&str; 2] = ["--workspace", "--all-features"];

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The checks to run [default: all]
    checks: Vec<Check>,
    /// Check nothing, and have each release write its fixtures again
    #[arg(long, conflicts_with = "checks")]
    record: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Check {
    /// The release and today's code read and invalidate each other's entries
    Stores,
    /// The release's tests and examples compile against today's crates
    Api,
}

pub(crate) fn run(sh: &Shell, Args { checks, record }: Args) -> Result<()> {
    let checks = if checks.is_empty() { Check::value_variants() } else { &checks };
    let today = Workspace::read(sh)?;
    for commit in RELEASES {
        let release = Release::find(sh, commit, &today.target_dir)?;
        let name = release.name();
        if record {
            record_fixtures(sh, &release)?;
            continue;
        }
        for check in checks {
            match check {
                Check::Stores => share_stores(sh, &release)
                    .with_context(|| format!("today's code cannot share a store with {name}"))?,
                Check::Api => api::check(sh, &release, &today)
                    .with_context(|| format!("today's crates break the callers of {name}"))?,
            }
        }
        eprintln!("Compatible with {name}");
    }
    Ok(())
}

fn share_stores(sh: &Shell, release: &Release) -> Result<()> {
    let peer = peer::build(sh, release)?;
    let test = cmd!(sh, "cargo test {AS_TESTED...} --test mixed");
    Ok(test.env("CASCACHE_RELEASED_PEER", peer).run()?)
}

fn record_fixtures(sh: &Shell, release: &Release) -> Result<()> {
    let peer = peer::build(sh, release)?;
    cmd!(sh, "cargo build {AS_TESTED...} --example record").run()?;
    let (record, name) = (release.example("record"), release.name());
    Ok(cmd!(sh, "{record} {peer} crates/cascache-compat/fixtures/{name}").run()?)
}
