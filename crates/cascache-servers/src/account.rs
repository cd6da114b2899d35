//! Running servers that refuse to run as root.

use std::{
    os::unix::{fs::chown, process::CommandExt},
    path::Path,
    process::Command,
};

use rustix::process::geteuid;
use tempfile::TempDir;

/// The user and group `nobody`.
const NOBODY: u32 = 65_534;

/// A temporary directory that an [`unprivileged`] command can write to.
pub(crate) fn unprivileged_dir(prefix: &str) -> TempDir {
    let dir = TempDir::with_prefix(prefix).expect("cannot create a temporary directory");
    if geteuid().is_root() {
        chown(dir.path(), Some(NOBODY), Some(NOBODY)).expect("cannot give a directory to nobody");
    }
    dir
}

/// A command that runs in `dir` as the current user, or as `nobody` in place of root.
pub(crate) fn unprivileged(program: &Path, dir: &Path) -> Command {
    let mut command = Command::new(program);
    command.current_dir(dir);
    if geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command
}
