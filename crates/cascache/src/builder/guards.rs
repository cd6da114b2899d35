//! Options that let the user reject a hit.

use cascache_core::BoxError;
use futures_util::TryFutureExt;

use super::CacheBuilder;

/// # Rejecting hits
impl<V: Clone + Send + Sync + 'static> CacheBuilder<V> {
    /// Asks `guard` before serving each cached value. Use it if a loader can read old data, as it
    /// can from a database replica that lags.
    ///
    /// If the guard returns `true`, the value is served. If it returns `false` or an error, the
    /// read misses and the key is invalidated. The guard is not asked about a value that has just
    /// been loaded. Its future cannot borrow the arguments, so copy what it needs.
    ///
    /// ```
    /// # use std::{convert::Infallible, future::ready};
    /// let builder = cascache::Cache::<u64>::builder("balance")
    ///     .read_guard(|_key, balance| ready(Ok::<_, Infallible>(*balance > 0)));
    /// ```
    pub fn read_guard<Fut, E>(
        mut self,
        guard: impl Fn(&str, &V) -> Fut + Send + Sync + 'static,
    ) -> Self
    where
        Fut: Future<Output = Result<bool, E>> + Send + 'static,
        E: Into<BoxError> + 'static,
    {
        self.policy.guards.single =
            Some(Box::new(move |key, value| Box::pin(guard(key, value).map_err(E::into))));
        self
    }

    /// Like [`read_guard`](Self::read_guard), but the guard gets all the hits of a call at once,
    /// and returns the keys to reject. If it fails, or returns a key that it was not given, all the
    /// hits are rejected.
    ///
    /// If you set both guards, calls for many keys use this one, and calls for one key use the
    /// other.
    pub fn batch_read_guard<Fut, E>(
        mut self,
        guard: impl Fn(&[(&str, &V)]) -> Fut + Send + Sync + 'static,
    ) -> Self
    where
        Fut: Future<Output = Result<Vec<String>, E>> + Send + 'static,
        E: Into<BoxError> + 'static,
    {
        self.policy.guards.batch =
            Some(Box::new(move |hits| Box::pin(guard(hits).map_err(E::into))));
        self
    }
}
