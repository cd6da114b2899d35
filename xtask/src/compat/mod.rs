//! `cargo xtask compat`: today's code works beside each release, and with its callers.

mod api;
mod docs;
mod peer;
mod release;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use xshell::{Shell, cmd};

use self::release::{Pin, Release, update};
use crate::workspace::Workspace;

/// The releases, oldest first.
const RELEASES: [Pin; 2] = [
    Pin { commit: "e1b197049b6d109107a7c642c222eb5b78c4dc89", has_source: false },
    Pin { commit: "ccf1fff9d86d930b17abc0eb37a70c339db0980b", has_source: true },
];

/// What `cargo xtask test` builds with. Other flags would unify other features, and every
/// dependency would be compiled again.
const AS_TESTED: [&str; 2] = ["--workspace", "--all-features"];

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The checks to run [default: all]
    checks: Vec<Check>,
    /// The one release to check, by the first 7 digits of its commit [default: all]
    #[arg(long, value_name = "COMMIT")]
    only: Option<String>,
    /// Check nothing, and have that release write its fixtures
    #[arg(long, requires = "only", conflicts_with = "checks")]
    record: bool,
    /// Passed on to the tests of `stores` and `source`: a name to filter by, for instance
    #[arg(last = true)]
    test_args: Vec<String>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Check {
    /// The release and today's code read and invalidate each other's entries
    Stores,
    /// They share a database's watches, log, cursors and locks, and derived and typed entries
    Source,
    /// The release's tests, examples and docs compile against today's crates
    Api,
}

pub(crate) fn run(sh: &Shell, Args { checks, only, record, test_args }: Args) -> Result<()> {
    let checks = if checks.is_empty() { Check::value_variants() } else { &checks };
    let today = Workspace::read(sh)?;
    let is_chosen = |pin: &Pin| only.as_ref().is_none_or(|name| name == pin.name());
    let names = RELEASES.map(|pin| pin.name()).join(", ");
    ensure!(RELEASES.iter().any(is_chosen), "--only takes one of the releases: {names}");
    for pin in RELEASES.into_iter().filter(is_chosen) {
        let release = Release::find(sh, pin, &today.target_dir)?;
        let name = pin.name();
        if record {
            return record_fixtures(sh, &release);
        }
        for check in checks {
            match check {
                Check::Stores => run_beside(sh, &release, "mixed", &test_args)
                    .with_context(|| format!("today's code cannot share a store with {name}"))?,
                Check::Source if !pin.has_source => eprintln!("{name} has no source to check"),
                Check::Source => run_beside(sh, &release, "source", &test_args)
                    .with_context(|| format!("today's code cannot share a database with {name}"))?,
                Check::Api => api::check(sh, &release, &today)
                    .with_context(|| format!("today's crates break the callers of {name}"))?,
            }
        }
        eprintln!("Compatible with {name}");
    }
    Ok(())
}

/// Builds today's `program` of `benches/` inside the last release. Returns that release's name, and
/// where the program is.
pub(crate) fn build_bench(
    sh: &Shell,
    program: &str,
    target_dir: &Path,
) -> Result<(&'static str, PathBuf)> {
    let [.., pin] = RELEASES;
    let copy = Release::find(sh, pin, target_dir)?.copy(sh, "bench")?;
    // Under a name of its own, since it shares today's target directory.
    let name = format!("{program}-{}", pin.name());
    let source = sh.read_file(format!("benches/src/bin/{program}.rs"))?;
    update(sh, &copy.join(format!("benches/src/bin/{name}.rs")), &source)?;
    let manifest = copy.join("benches/Cargo.toml");
    let build = cmd!(sh, "cargo build --release --manifest-path {manifest} --bin {name}");
    build.arg("--target-dir").arg(target_dir).run()?;
    Ok((pin.name(), target_dir.join("release").join(name)))
}

/// Runs one of the test targets that start the release's programs.
fn run_beside(sh: &Shell, release: &Release, target: &str, test_args: &[String]) -> Result<()> {
    let programs = peer::build(sh, release)?;
    let test = cmd!(sh, "cargo test {AS_TESTED...} --test {target} -- {test_args...}");
    Ok(test.envs(programs).env("CASCACHE_RELEASE", release.pin.name()).run()?)
}

fn record_fixtures(sh: &Shell, release: &Release) -> Result<()> {
    let programs = peer::build(sh, release)?.into_iter().map(|(_, program)| program);
    cmd!(sh, "cargo build {AS_TESTED...} --example record").run()?;
    let (record, name) = (release.example("record"), release.pin.name());
    Ok(cmd!(sh, "{record} crates/cascache-compat/fixtures/{name} {programs...}").run()?)
}
