//! Builds today's peer program against a release's crates.

use std::path::PathBuf;

use anyhow::{Context, Result};
use xshell::Shell;

use super::release::{Release, update};

const SOURCES: &str = "crates/cascache-compat/src/peer";

/// Adds the peer to a copy of the release as one more crate, and returns its program.
pub(super) fn build(sh: &Shell, release: &Release) -> Result<PathBuf> {
    let copy = release.copy(sh, "peer")?;
    let (folder, name) = (copy.join("crates/peer"), format!("peer-{}", release.name()));
    update(sh, &folder.join("Cargo.toml"), &manifest(&name))?;
    for source in sh.read_dir(SOURCES)? {
        let file = source.file_name().context("a source has no name")?;
        update(sh, &folder.join(file), &sh.read_file(&source)?)?;
    }
    release.cargo(sh, &copy, "build").args(["--example", &name]).run()?;
    Ok(release.example(&name))
}

/// The peer is an example because Cargo gives examples the features that tests have.
fn manifest(name: &str) -> String {
    format!(
        r#"[package]
name = "peer"
version.workspace = true
edition.workspace = true
publish = false

[[example]]
name = "{name}"
path = "mod.rs"

[dependencies]
cascache = {{ workspace = true, features = ["postgres", "quickcache", "redis", "sqlite"] }}
serde = {{ workspace = true, features = ["derive"] }}
serde_json.workspace = true
tokio = {{ workspace = true, features = ["rt-multi-thread", "sync"] }}
"#
    )
}
