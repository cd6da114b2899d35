//! Finds the pages, so that a new one is tested without being listed anywhere.

use std::{
    env, fs, io,
    path::{Path, PathBuf},
};

fn main() -> io::Result<()> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").canonicalize()?;
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("Cargo sets OUT_DIR"));
    let (readme, docs) = (root.join("README.md"), root.join("docs"));
    for watched in [&readme, &docs] {
        println!("cargo::rerun-if-changed={}", watched.display());
    }

    let mut pages = vec![readme];
    for file in fs::read_dir(&docs)? {
        pages.push(file?.path());
    }
    pages.retain(|page| page.is_file() && page.extension().is_some_and(|it| it == "md"));
    fs::write(out.join("pages.rs"), pages.iter().map(|page| module(page)).collect::<String>())?;

    let guide = fs::read_to_string(docs.join("writing-a-provider.md"))?;
    let provider = guide.split("```rust").nth(1).and_then(|rest| rest.split("```").next());
    fs::write(out.join("provider.rs"), provider.expect("the guide has a Rust example"))
}

/// A module that is named after `page` and has it as its docs.
fn module(page: &Path) -> String {
    let stem = page.file_stem().unwrap_or_default().to_string_lossy().to_lowercase();
    let name = stem.replace(|letter: char| !letter.is_ascii_alphanumeric(), "_");
    format!("#[doc = include_str!({page:?})]\nmod page_{name} {{}}\n")
}
