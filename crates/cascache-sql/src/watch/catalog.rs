//! Noticing the changes that fire no trigger.

use cascache_core::Error;

use super::WatchDialect;
use crate::{
    driver::{Texts, fields, is_true},
    log::{Log, of_namespaces},
};

/// What the catalog says of the tables that feed some namespaces.
pub(crate) struct Catalog(Vec<[Option<String>; 4]>);

/// Two texts that change when a namespace's rows may have changed with no trigger firing.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Fingerprint {
    /// Releases compare this one in each other's cursors, so how it is made is frozen.
    pub(crate) text: String,
    /// What else the catalog shows. It is saved beside the cursor.
    pub(crate) evidence: String,
}

impl Catalog {
    pub(crate) fn query<'a, DB: WatchDialect>(
        log: &Log,
        namespaces: impl Iterator<Item = &'a str>,
    ) -> String {
        DB::catalog(log, &of_namespaces::<DB>(namespaces))
    }

    pub(crate) fn new(rows: Vec<Texts>) -> Result<Self, Error> {
        let mut rows = rows.into_iter().map(fields).collect::<Result<Vec<_>, _>>()?;
        rows.sort_unstable();
        Ok(Self(rows))
    }

    /// Whether any rule names the namespace.
    pub(crate) fn feeds(&self, namespace: &str) -> bool {
        self.0.iter().any(|[owner, ..]| owner.as_deref() == Some(namespace))
    }

    /// It is an error if the namespace's rows can change unseen now.
    pub(crate) fn fingerprint(&self, namespace: &str) -> Result<Fingerprint, Error> {
        let mut digest = blake3::Hasher::new();
        for [owner, table, fires, state] in &self.0 {
            if owner.as_ref().is_some_and(|owner| owner != namespace) {
                continue;
            }
            if !is_true(fires) {
                return Err(Error::config(format!(
                    "the watched table {:?} is gone, its triggers are missing or not always \
                     enabled, or another column has taken a key column's name, so nothing is \
                     cached: install its watch again, or uninstall it",
                    table.as_deref().unwrap_or_default()
                )));
            }
            digest.update(state.as_deref().unwrap_or_default().as_bytes()).update(b"\0");
        }
        Ok(Fingerprint {
            text: digest.finalize().to_hex()[..32].to_owned(),
            evidence: String::new(),
        })
    }
}
