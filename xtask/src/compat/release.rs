//! A released commit, and working copies of it under the target directory.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use xshell::{Cmd, Shell, cmd};

use super::AS_TESTED;

/// A released commit.
#[derive(Clone, Copy)]
pub(super) struct Pin {
    pub(super) commit: &'static str,
    /// Whether it has `SqlSource`, and the derived values and typed keys that came with it.
    pub(super) has_source: bool,
}

impl Pin {
    pub(super) fn name(self) -> &'static str {
        &self.commit[..7]
    }
}

pub(super) struct Release {
    pub(super) pin: Pin,
    repository: PathBuf,
    target_dir: PathBuf,
}

impl Release {
    /// Fails unless the repository has the commit.
    pub(super) fn find(sh: &Shell, pin: Pin, target_dir: &Path) -> Result<Self> {
        let commit = pin.commit;
        if cmd!(sh, "git cat-file -e {commit}").quiet().ignore_stderr().run().is_err() {
            let is_shallow = cmd!(sh, "git rev-parse --is-shallow-repository").ignore_stderr();
            let cure = match is_shallow.read().as_deref() {
                Ok("true") => "this clone is shallow; run `git fetch --unshallow`",
                Ok(_) => "this repository lacks it; fetch it from the project's own",
                Err(_) => "this is not a git repository; run it in a clone",
            };
            bail!("compat builds the released commit {commit}, but {cure}");
        }
        Ok(Self { pin, repository: sh.current_dir(), target_dir: target_dir.into() })
    }

    /// The folder of the copy that is kept for `purpose`. The first call unpacks it.
    pub(super) fn copy(&self, sh: &Shell, purpose: &str) -> Result<PathBuf> {
        let folder = self.target_dir.join("compat").join(self.pin.name()).join(purpose);
        if folder.exists() {
            return Ok(folder);
        }
        // Renamed at the end, so that a run which is cut short leaves no half of a copy.
        let (unpacked, archive) = (folder.with_extension("new"), folder.with_extension("tar"));
        let commit = self.pin.commit;
        sh.remove_path(&unpacked)?;
        sh.create_dir(&unpacked)?;
        cmd!(sh, "git archive --output {archive} {commit}").quiet().run()?;
        cmd!(sh, "tar -xf {archive} -C {unpacked}").quiet().run()?;
        sh.remove_path(&archive)?;

        let manifest = unpacked.join("Cargo.toml");
        let label = format!("{}.{purpose}", self.pin.name());
        let labelled = label_version(&sh.read_file(&manifest)?, &label);
        sh.write_file(&manifest, labelled.context("the released workspace has no version")?)?;
        fs::rename(&unpacked, &folder)?;
        Ok(folder)
    }

    /// A file as it was released.
    pub(super) fn read(&self, sh: &Shell, path: &str) -> Result<String> {
        let Self { pin: Pin { commit, .. }, repository, .. } = self;
        Ok(cmd!(sh, "git -C {repository} show {commit}:{path}").read()?)
    }

    /// The released files that match one of `globs` and hold `text`.
    pub(super) fn files_with(&self, sh: &Shell, text: &str, globs: &[&str]) -> Result<Vec<String>> {
        let Self { pin: Pin { commit, .. }, repository, .. } = self;
        let found =
            cmd!(sh, "git -C {repository} grep -lF {text} {commit} -- {globs...}").read()?;
        let paths = found.lines().filter_map(|line| line.split_once(':'));
        Ok(paths.map(|(_commit, path)| path.to_owned()).collect())
    }

    /// Cargo on `copy`. It shares today's target directory, and so the compiled dependencies.
    pub(super) fn cargo<'a>(&self, sh: &'a Shell, copy: &Path, subcommand: &str) -> Cmd<'a> {
        let (manifest, target_dir) = (copy.join("Cargo.toml"), &self.target_dir);
        cmd!(sh, "cargo {subcommand} --manifest-path {manifest} --target-dir {target_dir}")
            .args(AS_TESTED)
    }

    /// Where Cargo leaves an example's program.
    pub(super) fn example(&self, name: &str) -> PathBuf {
        self.target_dir.join("debug/examples").join(name)
    }
}

/// Writes a file unless it has that text already, since Cargo goes by the time of the last write.
pub(super) fn update(sh: &Shell, path: &Path, text: &str) -> Result<()> {
    if sh.read_file(path).ok().as_deref() != Some(text) {
        sh.write_file(path, text)?;
    }
    Ok(())
}

/// Adds build metadata to the workspace's version, which no requirement on it looks at.
///
/// Cargo tells compiled crates apart by name, version and place within their workspace. Without a
/// label it would take a copy's crates for today's.
fn label_version(manifest: &str, label: &str) -> Option<String> {
    let (before, rest) = manifest.split_once("\nversion = \"")?;
    let (version, after) = rest.split_once('"')?;
    Some(format!("{before}\nversion = \"{version}+{label}\"{after}"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_workspace_version_is_labelled() {
        let manifest = "a = { version = \"1\" }\nversion = \"0.1.0\"\nrust-version = \"1.95\"";
        let labelled = super::label_version(manifest, "abc.api").unwrap();
        assert_eq!(labelled, manifest.replace("0.1.0", "0.1.0+abc.api"));
    }
}
