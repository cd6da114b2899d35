//! Builds today's peer and service programs against a release's crates.

use std::path::PathBuf;

use anyhow::{Context, Result};
use xshell::Shell;

use super::release::{Release, update};

const SOURCES: &str = "crates/cascache-compat/src";

/// A test that implements the source's traits as a crate outside the project would.
const OUTSIDE: &str = "crates/cascache-compat/tests/stored/outside.rs";

/// Each program's folder, and the variable that tells the tests where it was built. A program may
/// use the folders before its own. Only the first works without a source.
const PROGRAMS: [(&str, &str); 2] =
    [("peer", "CASCACHE_RELEASED_PEER"), ("service", "CASCACHE_RELEASED_SERVICE")];

const MANIFEST: &str = r#"[package]
name = "peer"
version.workspace = true
edition.workspace = true
publish = false

[dependencies]
cascache = { workspace = true, features = ["postgres", "quickcache", "redis", "sqlite"] }
serde = { workspace = true, features = ["derive"] }
serde_json.workspace = true
tempfile.workspace = true
tokio = { workspace = true, features = ["macros", "rt-multi-thread", "sync"] }
"#;

/// Builds the programs that the release can run, and returns each with its variable.
pub(super) fn build(sh: &Shell, release: &Release) -> Result<Vec<(&'static str, PathBuf)>> {
    let copy = add_crate(sh, release)?;
    let (mut cargo, mut built) = (release.cargo(sh, &copy, "build"), Vec::new());
    for &(program, variable) in programs(release) {
        let name = example(program, release);
        cargo = cargo.args(["--example", &name]);
        built.push((variable, release.example(&name)));
    }
    cargo.run()?;
    Ok(built)
}

/// Runs the outside implementations on the release, so that nobody can edit them to suit today's
/// traits.
pub(super) fn test_outside(sh: &Shell, release: &Release) -> Result<()> {
    let copy = add_crate(sh, release)?;
    Ok(release.cargo(sh, &copy, "test").args(["--test", "outside"]).run()?)
}

fn programs(release: &Release) -> &'static [(&'static str, &'static str)] {
    if release.pin.has_source { &PROGRAMS } else { &PROGRAMS[..1] }
}

fn example(program: &str, release: &Release) -> String {
    format!("{program}-{}", release.pin.name())
}

/// Adds the programs to a copy of the release as one more crate, and returns the copy. They are
/// examples because Cargo gives examples the features that tests have.
fn add_crate(sh: &Shell, release: &Release) -> Result<PathBuf> {
    let copy = release.copy(sh, "peer")?;
    let folder = copy.join("crates/peer");
    let (mut manifest, mut modules) = (MANIFEST.to_owned(), String::new());
    if release.pin.has_source {
        manifest += "uuid.workspace = true\n";
        update(sh, &folder.join("tests/outside.rs"), &sh.read_file(OUTSIDE)?)?;
    }
    for (program, _) in programs(release) {
        for source in sh.read_dir(format!("{SOURCES}/{program}"))? {
            let file = source.file_name().context("a source has no name")?;
            update(sh, &folder.join(program).join(file), &sh.read_file(&source)?)?;
        }
        let name = example(program, release);
        modules += &format!("pub mod {program};\n");
        let root = format!("{modules}use {program}::main;\n");
        update(sh, &folder.join(format!("{name}.rs")), &root)?;
        manifest += &format!("\n[[example]]\nname = \"{name}\"\npath = \"{name}.rs\"\n");
    }
    update(sh, &folder.join("Cargo.toml"), &manifest)?;
    Ok(copy)
}
