//! Finds the pages, so that a new one is tested without being listed anywhere.

use std::{
    env, fs, io,
    path::{Path, PathBuf},
};

#[path = "src/files.rs"]
mod files;

/// The pages whose first Rust block a test runs, and the file that the test includes.
const PROGRAMS: [(&str, &str); 2] = [
    ("docs/getting-started.md", "first_service.rs"),
    ("docs/writing-a-provider.md", "provider.rs"),
];

fn main() -> io::Result<()> {
    let root = files::root();
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR"));
    let pages = files::find(&root, &["md"]);

    // The root itself cannot be watched, since it holds the target folder.
    let folders = ["crates", "docs", "examples"].map(PathBuf::from);
    for watched in pages.iter().chain(&folders) {
        println!("cargo::rerun-if-changed={}", root.join(watched).display());
    }
    let modules: String = pages.iter().map(|page| module(&root, page)).collect();
    fs::write(out.join("pages.rs"), modules)?;

    for (page, file) in PROGRAMS {
        let text = fs::read_to_string(root.join(page))?;
        fs::write(out.join(file), first_program(&text).expect("the page has a Rust example"))?;
    }
    Ok(())
}

/// A module that is named after `page` and has it as its docs.
fn module(root: &Path, page: &Path) -> String {
    let name = page.with_extension("").to_string_lossy().to_lowercase();
    let name = name.replace(|letter: char| !letter.is_ascii_alphanumeric(), "_");
    format!("#[doc = include_str!({:?})]\nmod page_{name} {{}}\n", root.join(page))
}

fn first_program(page: &str) -> Option<&str> {
    let (_, rest) = page.split_once("```rust")?;
    let (_attributes, rest) = rest.split_once('\n')?;
    Some(rest.split_once("```")?.0)
}
