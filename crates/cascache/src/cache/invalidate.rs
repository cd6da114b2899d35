//! Invalidating keys, tags and the namespace.

use std::{
    panic::{AssertUnwindSafe, resume_unwind},
    sync::Arc,
};

use cascache_core::{BoxError, Error, ErrorKind, Namespace};
use futures_util::FutureExt;

use super::Cache;
use crate::{
    key::{AsKey, Key, Keys},
    outcome::AfterWrite,
    target::Target,
    tasks::joined,
};

/// # Invalidating
///
/// Each of these also covers the loads that are under way, so a slow loader cannot store what it
/// read before the invalidation.
impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// Invalidates `key` on every replica, along with any value that a loader built from it. Call
    /// it **after** your write has committed.
    ///
    /// # Errors
    /// Fails if the key is invalid or the store fails. After a failure of the store, this process
    /// stops using the cache for that key, and retries in the background until it succeeds. Other
    /// replicas may serve the old value until then.
    ///
    /// # Cancel safety
    /// If the call is dropped after its first poll, the invalidation completes in the background.
    #[doc(alias("remove", "cache_remove"))]
    pub async fn invalidate(&self, key: &K) -> Result<(), Error> {
        let key = key.key_text();
        Namespace::check_key(&key)?;
        self.engine.invalidate(&Target::keys(&[&key])).await
    }

    /// Like [`invalidate`](Self::invalidate), for up to 100,000 keys at once. If any key is
    /// invalid, the call fails and invalidates none of them.
    pub async fn invalidate_many<Q: AsKey<K>>(&self, keys: &[Q]) -> Result<(), Error> {
        self.engine.invalidate(&Target::keys(&Keys::distinct(keys)?.texts())).await
    }

    /// Like [`invalidate`](Self::invalidate), for every entry that has `tag`. It takes the same
    /// time however many there are.
    ///
    /// An entry gets its tags from [`Entry::tags`](crate::Entry::tags) or from
    /// [`tags_from`](crate::CacheBuilder::tags_from).
    #[doc(alias("invalidate_entries_if", "retain"))]
    pub async fn invalidate_tag(&self, tag: &str) -> Result<(), Error> {
        Namespace::check_tag(tag)?;
        self.engine.invalidate(&Target::tag(tag)).await
    }

    /// Like [`invalidate`](Self::invalidate), for every key of this namespace.
    #[doc(alias("invalidate_all", "cache_clear", "cache_reset"))]
    pub async fn clear(&self) -> Result<(), Error> {
        self.engine.invalidate(&Target::All).await
    }

    /// Runs `write` to its end and then invalidates `keys`, even if the caller is cancelled in
    /// between.
    ///
    /// It also invalidates if the write fails or panics, because a write that reports a failure may
    /// still have committed.
    ///
    /// # Errors
    /// - [`ErrorKind::InvalidInput`] if a key is invalid. The write has not run.
    /// - [`ErrorKind::Write`] if the write failed, with the write's error as the source. If the
    ///   invalidation failed too, the message says so.
    /// - The error of [`invalidate`](Self::invalidate), if the write succeeded and the invalidation
    ///   failed.
    ///
    /// To get the two results separately, call
    /// [`try_invalidate_after`](Self::try_invalidate_after).
    ///
    /// # Cancel safety
    /// Both steps run in a task of their own, which [`close`](Self::close) waits for. If the call
    /// is dropped, either the write never starts or both steps complete.
    pub async fn invalidate_after<Q, W, T, E>(&self, keys: &[Q], write: W) -> Result<T, Error>
    where
        Q: AsKey<K>,
        W: Future<Output = Result<T, E>> + Send + 'static,
        T: Send + 'static,
        E: Into<BoxError> + 'static,
    {
        let write = write.map(|result| result.map_err(E::into));
        let AfterWrite { written, invalidated } = self.try_invalidate_after(keys, write).await?;
        let failed = |cause: BoxError| {
            let also =
                |error: &Error| format!(" (and so did the invalidation: {})", error.message());
            let also = invalidated.as_ref().err().map(also).unwrap_or_default();
            Error::with_source(ErrorKind::Write, format!("the write failed{also}"), cause)
        };
        let value = written.map_err(failed)?;
        invalidated.map(|()| value)
    }

    /// Like [`invalidate_after`](Self::invalidate_after), but returns the results of the write and
    /// of the invalidation separately. So you cannot mistake a failed invalidation for a failed
    /// write.
    ///
    /// # Errors
    /// Fails if a key is invalid, in which case the write has not run, or if the runtime shuts
    /// down.
    pub async fn try_invalidate_after<Q, W>(
        &self,
        keys: &[Q],
        write: W,
    ) -> Result<AfterWrite<W::Output>, Error>
    where
        Q: AsKey<K>,
        W: Future<Output: Send + 'static> + Send + 'static,
    {
        let keys = Keys::distinct(keys)?;
        let target =
            Target::Keys(keys.texts().into_iter().map(|it| it.to_owned().into()).collect());
        let engine = Arc::clone(&self.engine);
        let task = self.engine.tasks.permit().await?.spawn(async move {
            let written = AssertUnwindSafe(write).catch_unwind().await;
            let invalidated = engine.invalidate(&target).await;
            let written = written.unwrap_or_else(|panic| resume_unwind(panic));
            AfterWrite { written, invalidated }
        });
        joined(task).await
    }
}
