//! What crates.io and docs.rs show of a crate, and whether a manifest gives all of it.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use serde_json::Value;

/// crates.io refuses a crate with more keywords, or more categories, than this.
const MAX_TERMS: usize = 5;
const MAX_KEYWORD_LEN: usize = 20;

pub(crate) struct Listing {
    description: String,
    keywords: Vec<String>,
    categories: Vec<String>,
    readme: Option<PathBuf>,
    documents_all_features: bool,
}

impl Listing {
    /// Reads one package of `cargo metadata`.
    pub(crate) fn parse(package: &Value) -> Option<Self> {
        let texts = |field: &str| -> Option<Vec<_>> {
            package[field].as_array()?.iter().map(|it| Some(it.as_str()?.to_owned())).collect()
        };
        let folder = Path::new(package["manifest_path"].as_str()?).parent()?;
        Some(Self {
            description: package["description"].as_str().unwrap_or_default().to_owned(),
            keywords: texts("keywords")?,
            categories: texts("categories")?,
            readme: package["readme"].as_str().map(|path| folder.join(path)),
            documents_all_features: package["metadata"]["docs"]["rs"]["all-features"] == true,
        })
    }

    /// What the crate lacks, given the listings of the other published crates.
    fn needs<'a>(&self, mut others: impl Iterator<Item = &'a Self>) -> Vec<&'static str> {
        let is_counted = |terms: &[String]| (1..=MAX_TERMS).contains(&terms.len());
        let rules = [
            (!self.description.trim().is_empty(), "a description"),
            (is_counted(&self.keywords), "1 to 5 keywords"),
            (
                self.keywords.iter().all(|it| is_keyword(it)),
                "keywords of up to 20 letters, digits, `_`, `-` and `+`",
            ),
            (others.all(|other| other.keywords != self.keywords), "keywords of its own"),
            (is_counted(&self.categories), "1 to 5 categories"),
            (self.readme.as_deref().is_some_and(Path::is_file), "a README.md"),
            (self.documents_all_features, "`all-features = true` in [package.metadata.docs.rs]"),
        ];
        rules.into_iter().filter_map(|(is_met, need)| (!is_met).then_some(need)).collect()
    }
}

/// Fails with all that the published crates lack. It takes each one's name and listing.
pub(crate) fn check(crates: &[(&str, &Listing)]) -> Result<()> {
    let mut faults = Vec::new();
    for (name, listing) in crates {
        let others = crates.iter().filter(|(other, _)| other != name).map(|(_, it)| *it);
        faults.extend(listing.needs(others).iter().map(|need| format!("{name} needs {need}")));
    }
    ensure!(faults.is_empty(), "not ready to publish:\n  {}", faults.join("\n  "));
    Ok(())
}

fn is_keyword(word: &str) -> bool {
    word.len() <= MAX_KEYWORD_LEN
        && word.starts_with(|it: char| it.is_ascii_alphanumeric())
        && word.chars().all(|it| it.is_ascii_alphanumeric() || "_-+".contains(it))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::{Listing, check};

    /// A complete listing, but for one field.
    fn with(field: &str, value: Value) -> Listing {
        let mut package = json!({
            "manifest_path": concat!(env!("CARGO_MANIFEST_DIR"), "/Cargo.toml"),
            "description": "A cache",
            "keywords": ["cache", "quick_cache"],
            "categories": ["caching"],
            "readme": "../README.md",
            "metadata": { "docs": { "rs": { "all-features": true } } },
        });
        package[field] = value;
        Listing::parse(&package).unwrap()
    }

    #[test]
    fn each_field_that_is_missing_or_malformed_is_named() {
        for (field, value, need) in [
            ("description", Value::Null, "a description"),
            ("keywords", json!([]), "1 to 5 keywords"),
            ("keywords", json!(["a", "b", "c", "d", "e", "f"]), "1 to 5 keywords"),
            ("keywords", json!(["two words"]), "keywords of up to 20"),
            ("keywords", json!(["k".repeat(21)]), "keywords of up to 20"),
            ("categories", json!([]), "1 to 5 categories"),
            ("readme", Value::Null, "a README.md"),
            ("readme", json!("GONE.md"), "a README.md"),
            ("metadata", Value::Null, "`all-features = true`"),
        ] {
            let error = check(&[("one", &with(field, value))]).unwrap_err().to_string();
            assert!(error.contains(&format!("one needs {need}")), "{error}");
            assert_eq!(error.matches("needs").count(), 1, "{error}");
        }
    }

    #[test]
    fn two_crates_may_not_have_the_same_keywords() {
        let [redis, sql] = ["redis", "sql"].map(|own| with("keywords", json!(["cache", own])));
        check(&[("one", &redis), ("two", &sql)]).unwrap();
        let error = check(&[("one", &redis), ("two", &redis)]).unwrap_err().to_string();
        assert!(error.contains("two needs keywords of its own"), "{error}");
    }
}
