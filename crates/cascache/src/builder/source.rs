//! The databases that invalidate the cache.

use std::sync::Arc;

use cascache_core::{
    Error,
    source::{Declaration, Source},
};

use super::CacheBuilder;

/// # Letting the database invalidate
///
/// The types that these take are in the `sql` module, which needs the feature `postgres` or
/// `sqlite`. The [crate's page](crate#letting-the-database-invalidate) has an example.
impl<V: Clone + Send + Sync + 'static> CacheBuilder<V> {
    /// Declares which rows of a database this cache's loaders read, so that a change to any of
    /// those rows invalidates the values that read it. Pass a `sql::SqlSource` and a `sql::Reads`.
    ///
    /// It does what [`source`](Self::source) does, and also installs any triggers that are missing.
    /// If they are all in place, the database role needs no right to change anything. You may call
    /// it several times, and every declaration applies. Replicas whose declarations differ still
    /// invalidate each other, but do not serve each other's entries.
    ///
    /// # Errors
    /// Fails with [`ErrorKind::Config`](crate::ErrorKind::Config), and changes nothing, if the
    /// declaration is empty, names a table or column that does not exist, or names a column whose
    /// values cannot be matched with keys.
    ///
    /// # Cancel safety
    /// If the call is dropped or the database fails, only some of the triggers may have been
    /// installed. The next call installs the rest.
    pub async fn reads<S: Source>(
        mut self,
        source: &S,
        reads: impl Declaration<V, S>,
    ) -> Result<Self, Error> {
        let declared = reads.install(source, &self.namespace).await?;
        self.policy.digest = self.policy.digest.wrapping_add(declared.digest());
        // No entry can have the empty tag, so such a value is stored in no layer, by no call.
        let refused = || vec![String::new()];
        self.policy.sources.push(Arc::clone(&declared) as _);
        Ok(self.tag_rule(move |key, value| declared.tags(key, value).unwrap_or_else(refused)))
    }

    /// Lets a database invalidate this cache through watches that you install yourself. Pass a
    /// `sql::SqlSource`. Default: none.
    ///
    /// If you pass `source.strict()`, each read first waits for a check of the database's log of
    /// changes, and so reflects every earlier commit. If you pass the plain source, a hit never
    /// touches the database, and may be out of date until the next poll. In both cases the cache
    /// gives no hit until it has first caught up with the log.
    ///
    /// Give the source to every replica, and to every [layer](crate::LoadingCache#layers). If the
    /// values come from several databases, call this once for each.
    pub fn source(mut self, source: &(impl Source + Clone)) -> Self {
        self.policy.sources.push(Arc::new(source.clone()));
        self
    }
}
