//! Options for batch entries and read guards.

use std::time::Duration;

use cascache_core::BoxError;
use futures_util::TryFutureExt;

use super::CacheBuilder;
use crate::storage::{ReadSeeding, WriteSeeding};

/// Batch entries and read guards.
impl<V: Clone + Send + Sync + 'static> CacheBuilder<V> {
    /// Whether a set of keys that is filled together is also stored as one frame, which is checked
    /// member by member when the same set is read. Default: `false`.
    ///
    /// It pays with a provider that fetches keys one by one. On Redis one `MGET` is faster.
    /// `in_memory` has no frames and ignores it.
    pub fn batch_entries(mut self, enabled: bool) -> Self {
        self.batches.enabled = enabled;
        self
    }

    /// The longest that a batch entry lives. It never outlives a member's TTL, which is the default.
    pub fn batch_ttl(mut self, ttl: Duration) -> Self {
        self.batches.ttl = Some(ttl);
        self
    }

    /// Which single entries to store after a batch entry is read. Default: none.
    pub fn seed_on_batch_read(mut self, seeding: ReadSeeding) -> Self {
        self.batches.on_read = seeding;
        self
    }

    /// Whether single entries are stored along with a batch entry. Default: strict.
    pub fn seed_on_batch_write(mut self, seeding: WriteSeeding) -> Self {
        self.batches.on_write = seeding;
        self
    }

    /// Asks `guard` before each cached value is served, for sources that lag: `true` serves it.
    ///
    /// `false` or an error is a miss, and invalidates the key. Values that were just loaded are not
    /// put to it. Its future cannot borrow the arguments, so copy out what it needs.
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

    /// Like [`read_guard`](Self::read_guard), for all the hits of a call at once. It returns the
    /// keys to reject, and an error, or a key that it was not given, rejects them all.
    ///
    /// If both guards are set, batch calls ask this one and single calls the other.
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
