//! The database that invalidates the cache.

use std::sync::Arc;

use cascache_core::source::Source;

use super::CacheBuilder;

/// Invalidation by the database.
impl<V: Clone + Send + Sync + 'static> CacheBuilder<V> {
    /// Lets a database invalidate this cache: pass a `sql::SqlSource`. Default: none.
    ///
    /// A hit still never touches the database, and a fill asks it one more question. The cache gives
    /// no hit until it has caught up with the source. Give the source to every replica, and to
    /// every layer of a stack.
    pub fn source(mut self, source: &(impl Source + Clone)) -> Self {
        self.source = Some(Box::new(source.clone()));
        self.policy.gate = Some(Arc::default());
        self
    }
}
