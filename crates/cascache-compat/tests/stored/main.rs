//! Today's code on what other code has stored. If a test here fails, fix the code: a fixture is
//! what a release wrote.

mod entries;
mod go;
mod leases;
mod outside;
mod service;

use std::{fs, future::ready, io, path::PathBuf};

use cascache::Cache;

/// The fixtures of one release.
struct Release(PathBuf);

impl Release {
    fn all() -> Vec<Self> {
        let folders = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures")).unwrap();
        let all: Vec<_> = folders.map(|folder| Self(folder.unwrap().path())).collect();
        assert!(!all.is_empty(), "there are no fixtures");
        all
    }

    /// All but the first, which had no source, derived values or typed keys.
    fn with_a_service() -> Vec<Self> {
        let mut all = Self::all();
        all.retain(|release| !release.0.ends_with("e1b1970"));
        assert!(!all.is_empty(), "there are no fixtures of a service");
        all
    }

    fn fixture(&self, name: &str) -> String {
        let path = self.0.join(name);
        println!("reading {}", path.display());
        fs::read_to_string(path).unwrap()
    }
}

/// What `cache` answers for `key` while the source holds `value`.
async fn load(cache: &Cache<String>, key: &str, value: &str) -> Option<String> {
    let source = || ready(io::Result::Ok(Some(value.to_owned())));
    cache.get_or_load_optional(key, source).await.unwrap()
}
