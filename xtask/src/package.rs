//! `cargo xtask package`: what a user gets from a registry or from git works as the README says.

use std::path::Path;

use anyhow::{Result, ensure};
use xshell::{Shell, cmd};

use crate::{markdown, workspace::Workspace};

/// How the README says where `cascache` comes from.
const SOURCE: &str = "--git <this repository>";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Package uncommitted changes too. The run from git still uses the last commit
    #[arg(long)]
    allow_dirty: bool,
}

pub(crate) fn run(sh: &Shell, args: Args) -> Result<()> {
    let workspace = Workspace::read(sh)?;
    let readme = Readme::parse(&sh.read_file("README.md")?)?;
    let (published, private): (Vec<_>, Vec<_>) =
        workspace.members.iter().partition(|member| member.is_published);

    let excluded = private.iter().flat_map(|member| ["--exclude", &member.name]);
    let allow_dirty = args.allow_dirty.then_some("--allow-dirty");
    cmd!(sh, "cargo package --workspace {excluded...} {allow_dirty...}").run()?;

    let temp = sh.create_temp_dir()?;
    let (outside, target) = (temp.path(), &workspace.target_dir);
    let mut patches = "[patch.crates-io]\n".to_owned();
    for member in published {
        let stem = format!("{}-{}", member.name, member.version);
        let archive = target.join("package").join(format!("{stem}.crate"));
        cmd!(sh, "tar -xzf {archive} -C {outside}").quiet().run()?;
        patches += &format!("{} = {{ path = \"../{stem}\" }}\n", member.name);
    }
    let unpacked = format!("../cascache-{}", workspace.member("cascache")?.version);
    let url = format!("file://{}", sh.current_dir().display());
    let commit = cmd!(sh, "git rev-parse HEAD").read()?;

    for (name, source, patches) in [
        ("from-packages", &["--path", &unpacked][..], &*patches),
        ("from-git", &["--git", &url, "--rev", &commit], ""),
    ] {
        eprintln!("Following the README {}", name.replace('-', " "));
        let project = outside.join(name);
        let manifest = format!("[package]\nname = \"readme\"\nedition = \"2024\"\n\n{patches}");
        sh.write_file(project.join("Cargo.toml"), manifest)?;
        let _inside = sh.push_dir(project);
        readme.follow(sh, source, &target.join("readme"))?;
    }
    Ok(())
}

/// What a new user pastes.
struct Readme {
    /// The arguments of each `cargo add`.
    installs: Vec<String>,
    examples: Vec<String>,
}

impl Readme {
    fn parse(page: &str) -> Result<Self> {
        let (rust, other): (Vec<_>, Vec<_>) =
            markdown::blocks(page).into_iter().partition(markdown::Block::is_rust);
        let commands = other.iter().filter(|block| block.info == "sh").flat_map(|it| &it.lines);
        let installs = commands.filter_map(|(_, line)| line.strip_prefix("cargo add "));
        let installs: Vec<_> = installs.map(str::to_owned).collect();
        ensure!(installs.iter().any(|it| it.contains(SOURCE)), "README.md adds nothing {SOURCE}");
        ensure!(!rust.is_empty(), "README.md has no Rust example");
        Ok(Self { installs, examples: rust.iter().map(markdown::Block::text).collect() })
    }

    /// Runs the install lines in the current project, builds every example, and runs the first.
    fn follow(&self, sh: &Shell, source: &[&str], target: &Path) -> Result<()> {
        for (at, example) in self.examples.iter().enumerate() {
            sh.write_file(format!("src/bin/example{at}.rs"), example)?;
        }
        for install in &self.installs {
            let arguments = arguments(install, source);
            cmd!(sh, "cargo add --quiet {arguments...}").run()?;
        }
        cmd!(sh, "cargo build --quiet --target-dir {target}").run()?;
        Ok(cmd!(sh, "cargo run --quiet --bin example0 --target-dir {target}").run()?)
    }
}

/// The words of an install line, with `source` in place of the README's.
fn arguments<'a>(install: &'a str, source: &[&'a str]) -> Vec<&'a str> {
    let words = |text: &'a str| text.split_whitespace().collect::<Vec<_>>();
    install.split(SOURCE).map(words).collect::<Vec<_>>().join(source)
}

#[cfg(test)]
mod tests {
    use super::{Readme, arguments};

    #[test]
    fn the_readme_installs_cascache_and_tokio_for_examples_that_are_whole_programs() {
        let Readme { installs, examples } = Readme::parse(include_str!("../../README.md")).unwrap();
        let added: Vec<_> = installs.iter().map(|it| arguments(it, &["--path", "a b"])).collect();
        assert_eq!(added[0][..4], ["cascache", "--path", "a b", "--features"]);
        assert_eq!(added[1][..2], ["tokio", "--features"]);
        assert!(examples.iter().all(|example| example.contains("fn main()")));
    }
}
