//! The databases that invalidate the cache.

use std::sync::Arc;

use cascache_core::source::Source;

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
    pub fn source(mut self, source: &(impl Source + Clone)) -> Self {
        self.sources.push(Box::new(source.clone()));
        self.policy.gate = Some(Arc::new(Gate::new(self.sources.len())));
        self
    }
}
