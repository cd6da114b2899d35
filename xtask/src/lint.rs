//! `cargo xtask lint`.

use anyhow::{Result, ensure};
use clap::ValueEnum;
use xshell::{Shell, cmd};

use crate::{listing, markdown, workspace::Workspace};

/// The release that `deny.toml` is written for.
const CARGO_DENY: &str = "cargo-deny@0.22.2";

/// What a user who enables no feature must not have to compile. A name covers its whole family.
const OPT_IN: [&str; 13] = [
    "cascache-memcached",
    "chacha20poly1305",
    "ciborium",
    "flate2",
    "fred",
    "lz4_flex",
    "mini-moka",
    "moka",
    "postcard",
    "prost",
    "rmp",
    "serde",
    "sqlx",
];

/// The fuzz targets are a workspace of their own, so that building this one needs no C++ compiler.
const FUZZ: &str = "fuzz/Cargo.toml";

/// The published crates that are not plug-ins.
const NOT_PLUG_INS: [&str; 2] = ["cascache", "cascache-testkit"];

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The checks to run [default: all]
    checks: Vec<Check>,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Check {
    /// rustfmt
    Format,
    /// No Markdown example has a line that only rustdoc hides
    Pages,
    /// The default build is light, and plug-ins depend on the core alone
    Dependencies,
    /// Each published crate has a description, keywords, categories, a README and docs.rs settings
    Metadata,
    /// clippy on all targets, with warnings denied
    Clippy,
    /// rustdoc, with warnings denied
    Docs,
    /// `cascache` builds with each feature alone, none and all
    Features,
    /// cargo-deny's bans, licenses and sources
    Deny,
}

pub(crate) fn run(sh: &Shell, Args { checks }: Args) -> Result<()> {
    let checks = if checks.is_empty() { Check::value_variants() } else { &checks };
    let mut failed = Vec::new();
    for &check in checks {
        let outcome = match check {
            Check::Format => format(sh),
            Check::Pages => pages(sh),
            Check::Dependencies => default_tree(sh).and_then(|()| plug_ins(sh)),
            Check::Metadata => metadata(sh),
            Check::Clippy => clippy(sh),
            Check::Docs => docs(sh),
            Check::Features => features(sh),
            Check::Deny => deny(sh),
        };
        if let Err(error) = outcome {
            eprintln!("error: {error:#}");
            failed.push(check);
        }
    }
    ensure!(failed.is_empty(), "these checks failed: {failed:?}");
    Ok(())
}

fn has(sh: &Shell, subcommand: &str) -> bool {
    cmd!(sh, "cargo {subcommand} --version").ignore_stderr().read().is_ok()
}

fn format(sh: &Shell) -> Result<()> {
    if !has(sh, "fmt") {
        cmd!(sh, "rustup component add rustfmt").run()?;
    }
    cmd!(sh, "cargo fmt --all --check").run()?;
    Ok(cmd!(sh, "cargo fmt --manifest-path {FUZZ} --check").run()?)
}

fn pages(sh: &Shell) -> Result<()> {
    let mut hidden = Vec::new();
    for page in cmd!(sh, "git ls-files *.md").read()?.lines() {
        let lines = markdown::hidden_lines(&sh.read_file(page)?);
        hidden.extend(lines.iter().map(|line| format!("{page}:{line}")));
    }
    ensure!(hidden.is_empty(), "readers see the `#` lines at {hidden:?}: show the code, or cut it");
    Ok(())
}

fn metadata(sh: &Shell) -> Result<()> {
    let workspace = Workspace::read(sh)?;
    let published = workspace.members.iter().filter(|member| member.is_published);
    listing::check(&published.map(|it| (it.name.as_str(), &it.listing)).collect::<Vec<_>>())
}

fn clippy(sh: &Shell) -> Result<()> {
    if !has(sh, "clippy") {
        cmd!(sh, "rustup component add clippy").run()?;
    }
    cmd!(sh, "cargo clippy --workspace --all-targets --all-features -- -D warnings").run()?;
    // `--all-targets` leaves out a test that `cargo test` does not run.
    cmd!(sh, "cargo clippy --workspace --test mixed --all-features -- -D warnings").run()?;
    // Without the default feature, libFuzzer's C++ is not compiled.
    let fuzz = cmd!(sh, "cargo clippy --manifest-path {FUZZ} --no-default-features -- -D warnings");
    Ok(fuzz.env("CARGO_TARGET_DIR", Workspace::read(sh)?.target_dir).run()?)
}

fn docs(sh: &Shell) -> Result<()> {
    let doc = cmd!(sh, "cargo doc --workspace --lib --all-features --no-deps");
    Ok(doc.env("RUSTDOCFLAGS", "-D warnings").run()?)
}

fn features(sh: &Shell) -> Result<()> {
    let workspace = Workspace::read(sh)?;
    let each = workspace.member("cascache")?.features.iter();
    let each = each.map(|feature| vec!["--no-default-features", "--features", feature]);
    // Clippy rather than `check`: it also refuses code that a feature leaves unused.
    for flags in [vec!["--no-default-features"], vec!["--all-features"]].into_iter().chain(each) {
        cmd!(sh, "cargo clippy --quiet --package cascache {flags...} -- -D warnings").run()?;
    }
    Ok(())
}

fn deny(sh: &Shell) -> Result<()> {
    if !has(sh, "deny") {
        cmd!(sh, "cargo install --locked --debug {CARGO_DENY}").run()?;
    }
    cmd!(sh, "cargo fetch").run()?;
    Ok(cmd!(sh, "cargo deny --offline check bans licenses sources").run()?)
}

fn default_tree(sh: &Shell) -> Result<()> {
    let tree = cmd!(sh, "cargo tree --package cascache --edges no-dev --prefix none").read()?;
    let found = opt_in_crates(&tree);
    ensure!(found.is_empty(), "the default build includes {found:?}: put them behind features");
    Ok(())
}

fn opt_in_crates(tree: &str) -> Vec<&str> {
    let names = tree.lines().filter_map(|line| line.split(' ').next());
    let is_opt_in = |name: &&str| OPT_IN.iter().any(|it| name.starts_with(it));
    let mut found: Vec<_> = names.filter(is_opt_in).collect();
    found.sort_unstable();
    found.dedup();
    found
}

fn plug_ins(sh: &Shell) -> Result<()> {
    for member in Workspace::read(sh)?.members {
        let is_plug_in = member.is_published && !NOT_PLUG_INS.contains(&member.name.as_str());
        ensure!(
            !is_plug_in || member.needs.iter().all(|need| need == "cascache-core"),
            "{} depends on {:?}; a plug-in may depend on cascache-core alone",
            member.name,
            member.needs
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn opt_in_libraries_are_found_in_a_tree() {
        let tree = "cascache v0.1.0 (/src)\nsqlx-core v0.9.1\ntokio v1.54.0\nfred v10.1.0 (*)";
        assert_eq!(super::opt_in_crates(tree), ["fred", "sqlx-core"]);
    }
}
