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

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// Makes sure that no replica serves what was loaded for `key` before this call, or a value that
    /// a loader built from that. Call it **after** the source's write has committed.
    ///
    /// # Errors
    /// If the key is invalid, or the store fails. After a failure this process bypasses the key and
    /// retries in the background until the invalidation lands; other replicas may serve the old
    /// value until then.
    ///
    /// # Cancel safety
    /// Once polled, it completes in the background if it is dropped.
    #[doc(alias("remove", "cache_remove"))]
    pub async fn invalidate(&self, key: &K) -> Result<(), Error> {
        let key = key.key_text();
        Namespace::check_key(&key)?;
        self.engine.invalidate(&Target::keys(&[&key])).await
    }

    /// [`invalidate`](Self::invalidate) for up to 100,000 keys at once. If one is invalid, none is
    /// invalidated.
    pub async fn invalidate_many<Q: AsKey<K>>(&self, keys: &[Q]) -> Result<(), Error> {
        let target = Target::keys(&Keys::distinct(keys)?.texts());
        self.engine.invalidate(&target).await
    }

    /// [`invalidate`](Self::invalidate) for every entry and load in flight that carries `tag`, in
    /// constant time.
    #[doc(alias("invalidate_entries_if", "retain"))]
    pub async fn invalidate_tag(&self, tag: &str) -> Result<(), Error> {
        Namespace::check_tag(tag)?;
        self.engine.invalidate(&Target::Tags(vec![tag.to_owned()])).await
    }

    /// [`invalidate`](Self::invalidate) for every key of this namespace, loads in flight included.
    #[doc(alias("invalidate_all", "cache_clear", "cache_reset"))]
    pub async fn clear(&self) -> Result<(), Error> {
        self.engine.invalidate(&Target::All).await
    }

    /// Runs `write` to its end and then invalidates `keys`, whether it succeeded, failed or
    /// panicked: a write that reports a failure may still have committed.
    ///
    /// # Errors
    /// [`ErrorKind::Write`] if the write failed, with its error as the source. Its message says so
    /// if the invalidation failed too.
    /// [`ErrorKind::InvalidInput`] if a key is invalid, and then the write has not run. Otherwise
    /// as [`invalidate`](Self::invalidate), after a write that succeeded. To have both results, call
    /// [`try_invalidate_after`](Self::try_invalidate_after).
    ///
    /// # Cancel safety
    /// Both steps run in a task of their own, which [`close`](Self::close) waits for. A dropped
    /// call has either not started the write, or will see both steps through.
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

    /// [`invalidate_after`](Self::invalidate_after), with the write's result as it was and the
    /// invalidation's beside it. So a write that committed is never taken for one that failed.
    ///
    /// # Errors
    /// If a key is invalid, and then the write has not run. Also if the runtime shuts down.
    pub async fn try_invalidate_after<Q, W>(
        &self,
        keys: &[Q],
        write: W,
    ) -> Result<AfterWrite<W::Output>, Error>
    where
        Q: AsKey<K>,
        W: Future<Output: Send + 'static> + Send + 'static,
    {
        let target = Target::keys(&Keys::distinct(keys)?.texts());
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
