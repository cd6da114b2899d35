//! [`Cache`]: the handle that users hold. Each file here gives it one group of methods, and turns
//! their arguments into calls of the engine.

// rustdoc shows the groups of methods in this order.
mod read;
mod invalidate;
mod batch;
mod entry;
mod own_errors;
mod write;
mod closures;
mod get;
mod ticket;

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
/// A clone is cheap, and is another handle to the same cache. Each hit in process memory clones the
/// value, so wrap large values in an `Arc`. A key is any text of 1 to 32,768 bytes. For other types
/// of [`Key`], call [`keyed`](Self::keyed).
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
///
/// The methods are grouped by task. Most programs need only the first three groups.
///
/// - [Making a cache](#making-a-cache)
/// - [Reading a key](#reading-a-key)
/// - [Invalidating](#invalidating)
/// - [Reading many keys](#reading-many-keys)
/// - [Options for one call](#options-for-one-call)
/// - [Keeping your own error type](#keeping-your-own-error-type)
/// - [Storing values by hand](#storing-values-by-hand)
/// - [Key types, statistics and shutdown](#key-types-statistics-and-shutdown)
/// - [Attaching a loader](#attaching-a-loader)
pub struct Cache<V, K: ?Sized = str> {
    pub(crate) engine: Arc<Engine<V>>,
    key: PhantomData<fn(&K)>,
}

impl<V, K: ?Sized> Cache<V, K> {
    pub(crate) fn over(engine: Arc<Engine<V>>) -> Self {
        Self { engine, key: PhantomData }
    }
}

/// # Key types, statistics and shutdown
impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// Returns a handle to the same cache that takes another type of key. Two keys name the same
    /// entry if they have the same [text](Key).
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

    /// The name that was given to [`builder`](Cache::builder).
    pub fn namespace(&self) -> &str {
        self.engine.observer.namespace.name()
    }

    /// The key under which a store holds `key`'s entry, such as `cas:4:user:42`.
    pub fn storage_key(&self, key: &K) -> Result<String, Error> {
        self.engine.observer.namespace.entry(&key.key_text()).map(String::from)
    }

    /// Whether the cache was built with caching [switched off](crate::CacheBuilder::disabled).
    pub fn is_disabled(&self) -> bool {
        self.engine.policy.disabled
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
    /// Counts what this cache and its clones have done so far.
    pub fn stats(&self) -> Stats {
        self.engine.stats()
    }

    /// Shuts down this cache and its clones. It waits for background loads, retries failed
    /// invalidations, gives up the near cache's lease, and flushes the hooks.
    ///
    /// Afterwards, calls that have a loader go straight to it, and invalidations still work. Other
    /// calls fail with [`ErrorKind::Closed`](crate::ErrorKind::Closed). The store stays open for
    /// its other users, and closes its connections when its last clone is dropped.
    ///
    /// # Errors
    /// Fails if some invalidations have still not reached the store. The error's source is a
    /// [`PendingInvalidations`](crate::PendingInvalidations) that lists them. The cache goes on
    /// retrying them for as long as the runtime runs, and you may call `close` again.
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
