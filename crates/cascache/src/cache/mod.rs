//! [`Cache`]: the handle that users hold. Each file here gives it one group of methods, and turns
//! their arguments into calls of the engine.

mod batch;
mod closures;
mod entry;
mod get;
mod invalidate;
mod own_errors;
mod read;
mod ticket;
mod write;

use std::{fmt, marker::PhantomData, sync::Arc};

use cascache_core::Error;
pub use entry::{Entries, Entry};
pub use ticket::{Ticket, ValueOrTicket};

use crate::{engine::Engine, key::Key, stats::Stats};

/// A cache of `V` under keys `K` that never serves a value after it has been invalidated.
///
/// > Once [`invalidate(key)`](Self::invalidate) has returned `Ok`, no read that starts afterwards,
/// > on any replica, returns a value whose load began before that `invalidate` was called, or one
/// > that a loader built from such a value.
///
/// Clones are cheap and share everything. Values are cloned on each in-process hit, so wrap large
/// ones in an `Arc`. A key is any text of 1 to 32,768 bytes, or after [`keyed`](Self::keyed) any
/// other [`Key`].
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), cascache::Error> {
/// use cascache::Cache;
///
/// let names: Cache<String> = Cache::builder("name").in_memory(10_000)?;
/// let load = || async { std::io::Result::Ok("Ada".to_owned()) };
/// assert_eq!(names.get_or_load("42", load).await?, "Ada");
///
/// names.invalidate("42").await?;
/// assert_eq!(names.get("42").await?, None);
/// # Ok(())
/// # }
/// ```
pub struct Cache<V, K: ?Sized = str> {
    pub(crate) engine: Arc<Engine<V>>,
    key: PhantomData<fn(&K)>,
}

impl<V, K: ?Sized> Cache<V, K> {
    pub(crate) fn over(engine: Arc<Engine<V>>) -> Self {
        Self { engine, key: PhantomData }
    }
}

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// The same cache under another type of key. Keys with one [text](Key) name one entry.
    ///
    /// ```
    /// use cascache::Cache;
    ///
    /// let names: Cache<String, i64> = Cache::builder("name").in_memory(100)?.keyed();
    /// assert_eq!(names.storage_key(&42)?, "cas:4:name:42");
    /// # Ok::<(), cascache::Error>(())
    /// ```
    pub fn keyed<Other: Key + ?Sized>(&self) -> Cache<V, Other> {
        Cache::over(Arc::clone(&self.engine))
    }

    /// The name that it was built with.
    pub fn namespace(&self) -> &str {
        self.engine.observer.namespace.name()
    }

    /// The key under which a store holds `key`'s entry, such as `cas:4:user:42`.
    pub fn storage_key(&self, key: &K) -> Result<String, Error> {
        self.engine.observer.namespace.entry(&key.key_text()).map(String::from)
    }

    /// Whether it was built [disabled](crate::CacheBuilder::disabled).
    pub fn is_disabled(&self) -> bool {
        self.engine.is_disabled()
    }

    /// What it and its clones have done so far.
    #[doc(alias(
        "entry_count",
        "weighted_size",
        "len",
        "cache_size",
        "cache_hits",
        "cache_misses"
    ))]
    pub fn stats(&self) -> Stats {
        self.engine.stats()
    }

    /// Shuts down this cache and its clones in good order: waits for background loads, retries
    /// failed invalidations, gives up the near cache's lease, and flushes the hooks.
    ///
    /// Afterwards loading calls go straight to their loader, invalidations still work, and other
    /// calls fail with [`ErrorKind::Closed`](crate::ErrorKind::Closed). The store stays open for
    /// whoever else uses it; its connections end with its last clone.
    ///
    /// # Errors
    /// If invalidations are still owed. The error's source is a
    /// [`PendingInvalidations`](crate::PendingInvalidations) that lists them. Retries go on while
    /// the runtime does, and `close` may be called again.
    pub async fn close(&self) -> Result<(), Error> {
        self.engine.close().await
    }
}

impl<V, K: ?Sized> Clone for Cache<V, K> {
    fn clone(&self) -> Self {
        Self::over(Arc::clone(&self.engine))
    }
}

impl<V, K: ?Sized> fmt::Debug for Cache<V, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let namespace = self.engine.observer.namespace.name();
        f.debug_struct("Cache").field("namespace", &namespace).finish_non_exhaustive()
    }
}
