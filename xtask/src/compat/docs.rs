//! Turns the Rust examples of a release's docs into Cargo examples.
//!
//! `cargo check` then covers them. As doctests they would need one more full build of today's
//! crates, and those in doc comments would be lost with the code that they describe.

use std::{collections::BTreeMap, path::Path};

use anyhow::{Result, ensure};
use xshell::Shell;

use super::release::{Release, update};
use crate::markdown::{self, Block};

/// The crate whose dependencies the Markdown pages may use.
const PAGES: &str = "cascache-doctests";

/// Gives each crate in `copy` one example, which holds all those of its docs.
pub(super) fn add_examples(sh: &Shell, release: &Release, copy: &Path) -> Result<()> {
    let mut examples = BTreeMap::<String, String>::new();
    for path in release.files_with(sh, "```", &["README.md", "docs/*.md", "crates/*/src/*.rs"])? {
        let text = release.read(sh, &path)?;
        let (owner, page) = match path.strip_prefix("crates/").and_then(|it| it.split_once('/')) {
            Some((owner, _)) => (owner, doc_comments(&text)),
            None => (PAGES, text),
        };
        *examples.entry(owner.to_owned()).or_default() += &functions(&path, &page);
    }
    ensure!(examples.contains_key(PAGES), "found no example in the release's pages");
    for (owner, functions) in examples {
        let name = format!("docs_of_{}.rs", owner.replace('-', "_"));
        let example = format!("#![allow(warnings)]\n\nfn main() {{}}\n{functions}");
        update(sh, &copy.join("crates").join(owner).join("examples").join(name), &example)?;
    }
    Ok(())
}

/// The Markdown in a Rust file's doc comments, with each line in its place.
fn doc_comments(code: &str) -> String {
    let lines = code.lines().map(str::trim_start);
    let texts = lines.map(|line| line.strip_prefix("///").or(line.strip_prefix("//!")));
    texts.flat_map(|text| [text.unwrap_or_default(), "\n"]).collect()
}

/// A function for each example that rustdoc would compile, named after where the example stands.
fn functions(path: &str, page: &str) -> String {
    let name = path.replace(|letter: char| !letter.is_ascii_alphanumeric(), "_");
    let compiles = |block: &Block<'_>| {
        block.is_rust() && !block.info.split(',').any(|it| ["ignore", "compile_fail"].contains(&it))
    };
    let function = |block: Block<'_>| {
        let first = block.lines.first().map_or(0, |&(number, _)| number);
        let code: String = block.lines.iter().flat_map(|(_, line)| [unhide(line), "\n"]).collect();
        // A closure, unlike a function, may end in a value of any type.
        format!("\nfn {name}_{first}() {{ _ = || {{\n{code}}}; }}\n")
    };
    markdown::blocks(page).into_iter().filter(compiles).map(function).collect()
}

/// A line without the mark that has rustdoc hide it.
fn unhide(line: &str) -> &str {
    let rest = line.trim_start().strip_prefix('#');
    rest.filter(|rest| rest.is_empty() || rest.starts_with(' ')).unwrap_or(line)
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_what_rustdoc_compiles_becomes_a_function() {
        let code = "//! ```text\n//! a\n//! ```\nfn f() {}\n  /// ```no_run\n  /// # use b;\n  \
                    /// #[c]\n  /// ```\n/// ```compile_fail\n/// d\n/// ```";
        let functions = super::functions("src/lib.rs", &super::doc_comments(code));
        assert_eq!(functions, "\nfn src_lib_rs_6() { _ = || {\n use b;\n #[c]\n}; }\n");
    }
}
