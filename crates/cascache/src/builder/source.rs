//! The databases that invalidate the cache.

use std::sync::Arc;

use cascache_core::{
    Error,
    source::{Declaration, Source},
};

use super::CacheBuilder;
use crate::engine::Gate;

/// Invalidation by the database.
impl<V: Clone + Send + Sync + 'static> CacheBuilder<V> {
    /// Lets a database invalidate this cache: pass a `sql::SqlSource`. Default: none.
    ///
    /// Given `source.strict()`, each read waits for the source's log, and so reflects every commit
    /// that came before it. Given the plain source, a hit never touches the database and may lag by
    /// a poll. Either way, the cache gives no hit until it has caught up with the source.
    ///
    /// Give the source to every replica, and to every layer of a stack. If the values come from
    /// several databases, call this once for each.
    pub fn source(self, source: &(impl Source + Clone)) -> Self {
        self.add_source(Arc::new(source.clone()))
    }

    /// Says which rows of a database the loaders read: pass a `sql::SqlSource` and a `sql::Reads`.
    /// A change to any of those rows then invalidates the values that read it.
    ///
    /// It does what [`source`](Self::source) does, and installs the triggers that are missing. If
    /// all are in place, it needs no right to change anything. Calls add up. Replicas whose
    /// declarations differ invalidate each other, but do not serve each other's entries.
    ///
    /// # Errors
    /// [`ErrorKind::Config`](crate::ErrorKind::Config) if the declaration names nothing, a table or
    /// column that is missing, or a column that cannot be matched. Nothing has been changed then.
    ///
    /// # Cancel safety
    /// A call that is dropped, or that the database fails, may have installed some of the triggers.
    /// The next call installs the rest.
    pub async fn reads<S: Source>(
        mut self,
        source: &S,
        reads: impl Declaration<V, S>,
    ) -> Result<Self, Error> {
        let declared = reads.install(source, &self.namespace).await?;
        self.policy.digest = self.policy.digest.wrapping_add(declared.digest());
        // No entry can have the empty tag, so such a value is stored in no layer, by no call.
        let refused = || vec![String::new()];
        let builder = self.add_source(Arc::clone(&declared) as _);
        Ok(builder.tag_rule(move |key, value| declared.tags(key, value).unwrap_or_else(refused)))
    }

    fn add_source(mut self, source: Arc<dyn Source>) -> Self {
        self.sources.push(source);
        self.policy.gate = Some(Arc::new(Gate::new(self.sources.len())));
        self
    }
}
