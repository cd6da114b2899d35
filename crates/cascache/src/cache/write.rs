//! Filling one key by hand.

use cascache_core::{BoxFuture, Error, Namespace, WriteOutcome};

use super::{Cache, read::unanswered};
use crate::{
    engine::{Absence, Call, Options, Put},
    key::Key,
    outcome::Version,
};

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// The current version of `key`. Take it **before** reading the source, and pass it to
    /// [`set_if_version`](Self::set_if_version) with what was read.
    ///
    /// # Errors
    /// If the key is invalid, the cache is closed, or the store fails.
    pub async fn snapshot_version(&self, key: &K) -> Result<Version, Error> {
        self.snapshot_one(key, Options::NONE).await
    }

    /// Stores `value` only while `version` is current.
    ///
    /// # Errors
    /// If the key is invalid, the cache is closed, or the store fails. Also if the value is too
    /// large or cannot be encoded: the key's old value is then removed.
    ///
    /// # Cancel safety
    /// A dropped call may still have written.
    pub async fn set_if_version(
        &self,
        key: &K,
        value: V,
        version: Version,
    ) -> Result<WriteOutcome, Error> {
        self.set_one(key, &value, &version, Options::NONE).await
    }

    /// **Never use it to fill a miss**: a value that was read before an invalidation would be stored
    /// after it, and served. That is what [`get_or_load`](Self::get_or_load) and
    /// [`get_or_ticket`](Self::get_or_ticket) are for.
    ///
    /// `put` is for the writer that has just changed the source. It invalidates `key`, which fences
    /// off its loads in flight, and then stores `value` in this cache and every layer below it. The
    /// entry keeps the tags and the inputs of the one that it replaces. Returns the outcome in this
    /// cache.
    ///
    /// **Use it only when a key has one writer at a time.** Two writers can commit in one order and
    /// `put` in the other, and no fence can tell: the older value would stay cached. They need
    /// [`invalidate`](Self::invalidate) instead. Whoever invalidates the key's tag or clears the
    /// cache is such a writer too.
    ///
    /// A strict cache cannot tell how old `value` is, so there `put` only invalidates, and returns
    /// [`WriteOutcome::Disabled`].
    ///
    /// # Errors
    /// As `invalidate` and [`set_if_version`](Self::set_if_version). After an error, or if the call
    /// is dropped, the key is invalidated or will be.
    pub async fn put(&self, key: &K, value: V) -> Result<WriteOutcome, Error> {
        self.put_one(key, value, Options::NONE).await
    }

    pub(super) async fn snapshot_one(&self, key: &K, options: &Options) -> Result<Version, Error> {
        let key = key.key_text();
        Namespace::check_key(&key)?;
        let call = Call::single(options, Absence::Accepted);
        self.engine.snapshot(&[&key], call).await?.pop().ok_or_else(unanswered)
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
        if version.stamp.as_ref().is_some_and(|stamp| !options.are_on(stamp)) {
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
