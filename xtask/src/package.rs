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

/// What a new user pastes, in the README's order.
struct Readme(Vec<Step>);

enum Step {
    /// The arguments of a `cargo add`.
    Install(String),
    /// A whole program.
    Example(String),
}

impl Readme {
    fn parse(page: &str) -> Result<Self> {
        let mut steps = Vec::new();
        for block in markdown::blocks(page) {
            if block.is_rust() {
                steps.push(Step::Example(block.text()));
            } else if block.info == "sh" {
                let installs = block.lines.iter().filter_map(|it| it.1.strip_prefix("cargo add "));
                steps.extend(installs.map(|install| Step::Install(install.to_owned())));
            }
        }
        let adds_us = matches!(steps.first(), Some(Step::Install(it)) if it.contains(SOURCE));
        ensure!(adds_us, "README.md does not start by adding a crate {SOURCE}");
        ensure!(steps.iter().any(|it| matches!(it, Step::Example(_))), "README.md has no example");
        Ok(Self(steps))
    }

    /// Builds each example in the current project, with only the install lines above it. The first
    /// needs no server, so it is run too.
    fn follow(&self, sh: &Shell, source: &[&str], target: &Path) -> Result<()> {
        sh.write_file("src/main.rs", "fn main() {}")?;
        let mut verb = "run";
        for step in &self.0 {
            match step {
                Step::Install(install) => {
                    let arguments = arguments(install, source);
                    cmd!(sh, "cargo add --quiet {arguments...}").run()?;
                }
                Step::Example(program) => {
                    sh.write_file("src/main.rs", program)?;
                    cmd!(sh, "cargo {verb} --quiet --target-dir {target}").run()?;
                    verb = "build";
                }
            }
        }
        Ok(())
    }
}

/// The words of an install line, with `source` in place of the README's.
fn arguments<'a>(install: &'a str, source: &[&'a str]) -> Vec<&'a str> {
    let words = |text: &'a str| text.split_whitespace().collect::<Vec<_>>();
    install.split(SOURCE).map(words).collect::<Vec<_>>().join(source)
}

#[cfg(test)]
mod tests {
    use super::{Readme, Step, arguments};

    #[test]
    fn the_readme_installs_cascache_first_and_its_examples_are_whole_programs() {
        let Readme(steps) = Readme::parse(include_str!("../../README.md")).unwrap();
        let Step::Install(first) = &steps[0] else { panic!("an example comes first") };
        let expected = ["cascache", "--path", "a b", "--features", "sqlite"];
        assert_eq!(arguments(first, &["--path", "a b"]), expected);
        for step in &steps {
            assert!(!matches!(step, Step::Example(it) if !it.contains("fn main()")));
        }
    }

    #[test]
    fn an_example_above_its_install_line_is_refused() {
        let page = "```rust\nfn main() {}\n```\n```sh\ncargo add a --git <this repository>\n```";
        assert!(Readme::parse(page).is_err());
    }
}
