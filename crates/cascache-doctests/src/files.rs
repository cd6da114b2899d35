//! The repository's files. The build script and the tests share this module.

use std::path::{Path, PathBuf};

use walkdir::{DirEntry, WalkDir};

pub(crate) fn root() -> PathBuf {
    let ancestor = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2);
    ancestor.expect("this crate is two folders below the root").to_owned()
}

/// Each file under `root` that has one of these extensions, as a path from `root`.
pub(crate) fn find(root: &Path, extensions: &[&str]) -> Vec<PathBuf> {
    let entries = WalkDir::new(root).min_depth(1).sort_by_file_name().into_iter();
    let entries = entries.filter_entry(is_source).map(|it| it.expect("the folder is readable"));
    let paths = entries.filter_map(|it| Some(it.path().strip_prefix(root).ok()?.to_owned()));
    paths.filter(|it| extensions.iter().any(|end| it.extension() == Some(end.as_ref()))).collect()
}

/// Cargo marks a target folder with `CACHEDIR.TAG`, unless something else made the folder first.
fn is_source(entry: &DirEntry) -> bool {
    let name = entry.file_name().to_string_lossy();
    !name.starts_with('.') && name != "target" && !entry.path().join("CACHEDIR.TAG").exists()
}
