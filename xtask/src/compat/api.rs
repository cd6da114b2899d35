//! Compiles a release's callers against today's crates.
//!
//! In a copy of the release, each published crate becomes a re-export of today's, with every
//! feature that it was released with. Its tests, examples, benchmarks and docs stay as they were.

use anyhow::Result;
use serde_json::json;
use xshell::Shell;

use super::{
    docs, peer,
    release::{Release, update},
};
use crate::workspace::Workspace;

pub(super) fn check(sh: &Shell, release: &Release, today: &Workspace) -> Result<()> {
    if release.pin.has_source {
        peer::test_outside(sh, release)?;
    }
    let copy = release.copy(sh, "api")?;
    let released = {
        let _inside = sh.push_dir(&copy);
        Workspace::read(sh)?
    };
    for member in released.members.iter().filter(|member| member.is_published) {
        let name = &member.name;
        let path = sh.current_dir().join("crates").join(&today.member(name)?.name);
        let manifest = format!(
            "{}\n\n[dependencies.today]\npackage = \"{name}\"\npath = {}\nfeatures = {}\n",
            release.read(sh, &format!("crates/{name}/Cargo.toml"))?,
            json!(path),
            json!(member.features),
        );
        let folder = copy.join("crates").join(name);
        update(sh, &folder.join("Cargo.toml"), &manifest)?;
        update(sh, &folder.join("src/lib.rs"), "//! Today's crate.\n\npub use today::*;\n")?;
    }
    docs::add_examples(sh, release, &copy)?;
    // Today's crates may need more than the release had, or newer.
    sh.copy_file("Cargo.lock", &copy)?;
    Ok(release.cargo(sh, &copy, "check").args(["--all-targets", "--keep-going"]).run()?)
}
