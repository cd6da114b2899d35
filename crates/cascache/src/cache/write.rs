//! Storing values by hand.

use std::{collections::HashMap, time::Duration};

use cascache_core::{BoxFuture, Error, Namespace, WriteOutcome};

use super::{Cache, read::unanswered};
use crate::{
    engine::{Absence, Call, Options, Put},
    key::{AsKey, Key, Keys},
    outcome::{BatchOutcome, Version},
};

/// # Storing values by hand
///
/// Few programs need these. `snapshot_version` and `set_if_version` are the two steps that
/// [`get_or_load`](Self::get_or_load) takes around your loader. `put` is for a writer that already
/// knows the new value.
impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// Returns the current version of `key`. Take it **before** you run your query, and pass it to
    /// [`set_if_version`](Self::set_if_version) with the result.
    ///
    /// # Errors
    /// Fails if the key is invalid, the cache is closed, or the store fails.
    pub async fn snapshot_version(&self, key: &K) -> Result<Version, Error> {
        self.snapshot_one(key, Options::NONE).await
    }

    /// Stores `value`, unless `key` has been invalidated since `version` was taken. In that case it
    /// returns [`WriteOutcome::VersionMismatch`], which needs no retry.
    ///
    /// # Errors
    /// Fails if the key is invalid, the cache is closed, or the store fails. It also fails if the
    /// value is too large or cannot be encoded, and then it removes the key's old value.
    ///
    /// # Cancel safety
    /// A dropped call may still have stored the value.
    pub async fn set_if_version(
        &self,
        key: &K,
        value: V,
        version: Version,
    ) -> Result<WriteOutcome, Error> {
        self.set_one(key, &value, &version, Options::NONE).await
    }

    /// Like [`snapshot_version`](Self::snapshot_version), for up to 100,000 keys.
    pub async fn snapshot_versions<Q: AsKey<K>>(
        &self,
        keys: &[Q],
    ) -> Result<HashMap<K::Owned, Version>, Error> {
        self.snapshot_many(keys, Options::NONE).await
    }

    /// Like [`set_if_version`](Self::set_if_version), for up to 100,000 keys. If you give a `ttl`,
    /// it replaces the cache's.
    ///
    /// Each value is stored if its own version is still current. If all of them are, and
    /// [batch entries](crate::CacheBuilder::batch_entries) are on, they are also stored together.
    ///
    /// # Errors
    /// Fails without storing anything if a key is invalid or is given twice. It also fails if the
    /// cache is closed or the store fails.
    pub async fn set_if_versions<Q: AsKey<K> + Send>(
        &self,
        entries: impl IntoIterator<Item = (Q, V, Version)>,
        ttl: Option<Duration>,
    ) -> Result<BatchOutcome<K::Owned>, Error> {
        let entries = entries.into_iter().map(|(key, value, version)| (key, (value, version)));
        let (listed, values): (Vec<_>, Vec<_>) = entries.unzip();
        let mut options = Options::default();
        options.ttl = ttl;
        options.check()?;
        let keys = Keys::distinct(&listed)?;
        if keys.len() < listed.len() {
            return Err(Error::invalid_input(
                "a key comes twice in one write: give each one value",
            ));
        }
        let mut puts = Vec::with_capacity(keys.len());
        for (key, (value, version)) in keys.texts().into_iter().zip(&values) {
            puts.push(Put { key, value, version, limit: None });
        }

        let (written, _) = self.engine.set(&puts, ttl).await?;
        let mut outcome =
            BatchOutcome { frame: written.frame, keys: HashMap::new(), errors: HashMap::new() };
        for (key, result) in keys.iter().zip(written.fills) {
            let result = result.map_err(|error| outcome.errors.insert(key.to_owned(), error));
            outcome.keys.insert(key.to_owned(), result.unwrap_or(WriteOutcome::Rejected));
        }
        Ok(outcome)
    }

    /// Replaces the value of `key`, for the writer that has just changed it. **Never use it to fill
    /// a miss.**
    ///
    /// `put` cannot tell when `value` was read, so it would store and serve one that was read
    /// before an invalidation. Fill a miss with [`get_or_load`](Self::get_or_load) or
    /// [`get_or_ticket`](Self::get_or_ticket).
    ///
    /// It first invalidates `key`, so that no load that is under way can store its result. It then
    /// stores `value` in this cache and in every [layer](crate::LoadingCache#layers) below it, and
    /// returns the outcome in this cache. The new entry keeps the old one's tags, and is
    /// invalidated with any cached value that the old one was built from.
    ///
    /// **Use it only when a key has one writer at a time.** Two writers can commit in one order and
    /// call `put` in the other, and the older value then stays cached. They need
    /// [`invalidate`](Self::invalidate) instead. Code that invalidates one of the key's tags, or
    /// clears the cache, counts as a second writer.
    ///
    /// On a strict cache, `put` only invalidates, and returns [`WriteOutcome::Disabled`].
    ///
    /// # Errors
    /// Fails as `invalidate` and [`set_if_version`](Self::set_if_version) do. After an error, or if
    /// the call is dropped, the key has been invalidated or will be.
    pub async fn put(&self, key: &K, value: V) -> Result<WriteOutcome, Error> {
        self.put_one(key, value, Options::NONE).await
    }

    pub(super) async fn snapshot_one(&self, key: &K, options: &Options) -> Result<Version, Error> {
        let key = key.key_text();
        Namespace::check_key(&key)?;
        let call = Call::single(options, Absence::Accepted);
        self.engine.snapshot(&[&key], call).await?.pop().ok_or_else(unanswered)
    }

    pub(super) async fn snapshot_many(
        &self,
        keys: &[impl AsKey<K>],
        options: &Options,
    ) -> Result<HashMap<K::Owned, Version>, Error> {
        let keys = Keys::distinct(keys)?;
        let versions =
            self.engine.snapshot(&keys.texts(), Call::batch(options, keys.len())).await?;
        Ok(keys.iter().map(K::to_owned).zip(versions).collect())
    }

    pub(super) async fn set_one(
        &self,
        key: &K,
        value: &V,
        version: &Version,
        options: &Options,
    ) -> Result<WriteOutcome, Error> {
        let key = key.key_text();
        Namespace::check_key(&key)?;
        options.check()?;
        if version.stamp.as_ref().is_some_and(|stamp| !options.are_on(stamp.tags())) {
            return Err(Error::invalid_input(
                "the version lacks one of these tags: name them when you call snapshot_version",
            ));
        }
        let put = [Put { key: &key, value, version, limit: None }];
        self.engine.set(&put, options.ttl).await?.0.fills.pop().ok_or_else(unanswered)?
    }

    pub(crate) async fn put_one(
        &self,
        key: &K,
        value: V,
        options: &Options,
    ) -> Result<WriteOutcome, Error> {
        let key = key.key_text();
        Namespace::check_key(&key)?;
        let put: BoxFuture<'_, _> = Box::pin(self.engine.put(&key, &value, options));
        put.await
    }
}
