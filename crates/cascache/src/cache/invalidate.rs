//! Invalidating keys, tags and the namespace.

use std::panic::{AssertUnwindSafe, resume_unwind};

use cascache_core::{BoxError, Error, ErrorKind, Namespace};
use futures_util::FutureExt;

use super::Cache;
use crate::{engine::distinct_keys, target::Target, tasks::joined};

impl<V: Clone + Send + Sync + 'static> Cache<V> {
    /// Makes sure that no replica serves what was loaded for `key` before this call. Call it
    /// **after** the source's write has committed.
    ///
    /// # Errors
    /// If the key is invalid, or the store fails. After a failure this process bypasses the key and
    /// retries in the background until the invalidation lands; other replicas may serve the old
    /// value until then.
    ///
    /// # Cancel safety
    /// Once polled, it completes in the background if it is dropped.
    pub async fn invalidate(&self, key: &str) -> Result<(), Error> {
        Namespace::check_key(key)?;
        self.engine.invalidate(&Target::keys(&[key])).await
    }

    /// [`invalidate`](Self::invalidate) for up to 100,000 keys at once. If one is invalid, none is
    /// invalidated.
    pub async fn invalidate_many<K: AsRef<str> + Sync>(&self, keys: &[K]) -> Result<(), Error> {
        let target = Target::keys(&distinct_keys(keys)?);
        self.engine.invalidate(&target).await
    }

    /// [`invalidate`](Self::invalidate) for every entry and load in flight that carries `tag`, in
    /// constant time.
    pub async fn invalidate_tag(&self, tag: &str) -> Result<(), Error> {
        Namespace::check_tag(tag)?;
        self.engine.invalidate(&Target::Tags(vec![tag.to_owned()])).await
    }

    /// [`invalidate`](Self::invalidate) for every key of this namespace, loads in flight included.
    pub async fn clear(&self) -> Result<(), Error> {
        self.engine.invalidate(&Target::All).await
    }

    /// Runs `write` to its end and then invalidates `keys`, whether it succeeded, failed or
    /// panicked: a write that reports a failure may still have committed.
    ///
    /// # Errors
    /// [`ErrorKind::Write`] if the write failed, with its error as the source.
    /// [`ErrorKind::InvalidInput`] if a key is invalid, and then the write has not run. Otherwise
    /// as [`invalidate`](Self::invalidate), after a write that succeeded.
    ///
    /// # Cancel safety
    /// Both steps run in a task of their own, which [`close`](Self::close) waits for. A dropped
    /// call has either not started the write, or will see both steps through.
    pub async fn invalidate_after<K, W, T, E>(&self, keys: &[K], write: W) -> Result<T, Error>
    where
        K: AsRef<str> + Sync,
        W: Future<Output = Result<T, E>> + Send + 'static,
        T: Send + 'static,
        E: Into<BoxError> + 'static,
    {
        let target = Target::keys(&distinct_keys(keys)?);
        let cache = self.clone();
        let failed = |cause: E| Error::with_source(ErrorKind::Write, "the write failed", cause);
        let write = AssertUnwindSafe(write.map(move |result| result.map_err(failed)));
        let task = self.engine.tasks.permit().await?.spawn(async move {
            let written = write.catch_unwind().await;
            let invalidated = cache.engine.invalidate(&target).await;
            let value = written.unwrap_or_else(|panic| resume_unwind(panic))?;
            invalidated.map(|()| value)
        });
        joined(task).await?
    }
}
