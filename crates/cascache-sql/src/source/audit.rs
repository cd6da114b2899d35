//! Noticing the changes that fire no trigger.

use cascache_core::Error;

use super::{
    database::Database,
    log::{fields, is_true, of_namespaces},
};
use crate::Dialect;

/// What the catalog says of the tables that feed some namespaces.
pub(super) struct Audit(Vec<[Option<String>; 4]>);

impl<DB: Dialect> Database<DB> {
    pub(super) async fn audit(&self, namespaces: &[&str]) -> Result<Audit, Error> {
        let filter = of_namespaces::<DB>(namespaces.iter().copied());
        let rows = self.read(DB::audit(&self.log, &filter)).await?;
        let mut rows = rows.into_iter().map(fields).collect::<Result<Vec<_>, _>>()?;
        rows.sort_unstable();
        Ok(Audit(rows))
    }
}

impl Audit {
    /// A text that changes when the namespace's rows may have changed unseen. It is an error if
    /// they can do so now.
    pub(super) fn fingerprint(&self, namespace: &str) -> Result<String, Error> {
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
        Ok(digest.finalize().to_hex()[..32].to_owned())
    }
}
