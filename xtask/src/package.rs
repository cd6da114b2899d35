//! `cargo xtask package`: what a user gets from a registry or from git works.

use std::path::Path;

use anyhow::{Context, Result};
use serde_json::Value;
use xshell::{Shell, cmd};

use crate::workspace::Workspace;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Package uncommitted changes too. The run from git still uses the last commit
    #[arg(long)]
    allow_dirty: bool,
}

pub(crate) fn run(sh: &Shell, args: Args) -> Result<()> {
    let workspace = Workspace::read(sh)?;
    let readme = sh.read_file("README.md")?;
    let example = first_example(&readme).context("README.md has no Rust example")?;
    let (published, private): (Vec<_>, Vec<_>) =
        workspace.members.iter().partition(|member| member.is_published);

    let excluded = private.iter().flat_map(|member| ["--exclude", &member.name]);
    let allow_dirty = args.allow_dirty.then_some("--allow-dirty");
    cmd!(sh, "cargo package --workspace {excluded...} {allow_dirty...}").run()?;

    let temp = sh.create_temp_dir()?;
    let (outside, target) = (temp.path(), &workspace.target_dir);
    let mut from_packages = format!("{}\n\n[patch.crates-io]\n", quoted(&published[0].version));
    for member in published {
        let stem = format!("{}-{}", member.name, member.version);
        let archive = target.join("package").join(format!("{stem}.crate"));
        cmd!(sh, "tar -xzf {archive} -C {outside}").quiet().run()?;
        from_packages += &format!("{} = {{ path = \"../{stem}\" }}\n", member.name);
    }
    let url = quoted(&format!("file://{}", sh.current_dir().display()));
    let commit = quoted(&cmd!(sh, "git rev-parse HEAD").read()?);
    let from_git = format!("{{ git = {url}, rev = {commit} }}\n");

    for (name, source) in [("from-packages", from_packages), ("from-git", from_git)] {
        eprintln!("Running the README's example {}", name.replace('-', " "));
        run_project(sh, &outside.join(name), &source, &example, &target.join("readme"))?;
    }
    Ok(())
}

/// Runs `main` in a new project whose `cascache` comes from `source`.
fn run_project(sh: &Shell, dir: &Path, source: &str, main: &str, target: &Path) -> Result<()> {
    let manifest = format!(
        "[package]\nname = \"readme\"\nedition = \"2024\"\n\n[dependencies]\n\
         tokio = {{ version = \"1\", features = [\"macros\", \"rt-multi-thread\"] }}\n\
         cascache = {source}"
    );
    sh.write_file(dir.join("Cargo.toml"), manifest)?;
    sh.write_file(dir.join("src/main.rs"), main)?;
    let _inside = sh.push_dir(dir);
    Ok(cmd!(sh, "cargo run --quiet --target-dir {target}").run()?)
}

/// `text` as a TOML string, which a JSON string also is.
fn quoted(text: &str) -> String {
    Value::from(text).to_string()
}

/// The first Rust block of a page, with the lines that rustdoc hides shown.
fn first_example(page: &str) -> Option<String> {
    let mut lines = page.lines();
    lines.find(|line| line.starts_with("```rust"))?;
    let code = lines.take_while(|line| !line.starts_with("```"));
    let shown = code.map(|line| line.trim_start().strip_prefix("# ").unwrap_or(line));
    Some(shown.flat_map(|line| [line, "\n"]).collect())
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_first_rust_block_is_the_example() {
        let page = "```sh\nls\n```\n```rust\n# use a;\n#[b]\nfn main() {}\n```\n```rust\nc\n```";
        assert_eq!(super::first_example(page).unwrap(), "use a;\n#[b]\nfn main() {}\n");
    }
}
