//! Between a cache and a database that invalidates it.
//!
//! A cache [subscribes](Source::subscribe) when it is built. From then on the source tells it what
//! has changed, and the cache asks the source before each fill. The two meet at the *gate*:
//!
//! ```text
//! writer, in its transaction              a fill
//!   lock the changed keys and tags          snapshot the fences
//!   invalidate, and wait for Ok             probe their locks
//!   commit, which frees the locks           load, and store if the fences live
//! ```
//!
//! A fence that was made before the invalidation is gone before the commit, and one that was made
//! after it meets the lock.
//!
//! A source that has [`Passes`] can move that duty from the writer to the reader, and make a cache
//! *strict*: each read first waits until the cache has been told of all that committed before it.

use std::{
    collections::BTreeSet,
    sync::{Arc, Weak},
    time::Duration,
};

use crate::{BoxFuture, Error, Measure, Namespace, Timestamp, event::EventKind};

/// A database that reports its changes to caches.
///
/// It must bring each change to every cache of that namespace. A cache with shared fences must also
/// get a change again if it failed to invalidate it, and must get the changes that were made while
/// no cache was subscribed before its first hit. `cascache-testkit`'s `source_suite!` checks this.
pub trait Source: Send + Sync + 'static {
    /// Takes on a cache, until the subscription is dropped. It must not block, and may be called
    /// outside a runtime.
    fn subscribe(&self, cache: Weak<dyn Subscriber>) -> Result<Box<dyn Subscription>, Error>;
}

/// Says which data of the source `S` a cache's values are loaded from, as `sql::Reads` does.
pub trait Declaration<V, S> {
    /// Has `source` report each change to that data to the cache called `namespace`.
    fn install<'a>(
        self,
        source: &'a S,
        namespace: &'a str,
    ) -> BoxFuture<'a, Result<Arc<dyn Declared<V>>, Error>>;
}

/// An installed [`Declaration`]. One cache subscribes to it in place of the source.
pub trait Declared<V>: Source {
    /// A number that stands for the declaration in stored entries. A cache serves only those that
    /// have its own.
    fn digest(&self) -> u32;

    /// The tags that the source invalidates when this value changes. With no value, they are those
    /// of the key alone. After `None`, the entry is not stored, since it could miss a change.
    fn tags(&self, key: &str, value: Option<&V>) -> Option<Vec<String>>;
}

/// A source, as one cache sees it.
pub trait Subscription: Send + Sync + 'static {
    /// Whether the cache may be read. It is asked before each read that
    /// [`serve_until`](Subscriber::serve_until) does not cover, and may wait briefly.
    fn is_current(&self) -> BoxFuture<'_, bool>;

    /// Whether each of these keys and tags, and the namespace, was seen free of writers at some
    /// moment after the call began. It may wait briefly. Without `Ok(true)`, nothing is stored.
    fn probe<'a>(
        &'a self,
        keys: &'a [&'a str],
        tags: &'a [&'a str],
    ) -> BoxFuture<'a, Result<bool, Error>>;

    /// [`probe`](Self::probe), with a verdict for each key and then for each tag, so that one which a
    /// writer holds does not keep the rest of a batch from being stored.
    fn probe_each<'a>(
        &'a self,
        keys: &'a [&'a str],
        tags: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<bool>, Error>> {
        Box::pin(async move { Ok(vec![self.probe(keys, tags).await?; keys.len() + tags.len()]) })
    }

    /// Whether each writer of this process calls [`hold`](Subscriber::hold) before it invalidates
    /// ahead of its commit. If not, a value whose tags come from its contents is stored only once
    /// they have been probed before a load. The answer never changes.
    fn reports_holds(&self) -> bool {
        false
    }

    /// The cache has been given a loader, which may have added to its
    /// [`layers`](Subscriber::layers). It must not block.
    fn loader_added(&self);

    /// Its passes, if the source can bring the cache up to date on demand. The answer never changes.
    fn passes(&self) -> Option<&dyn Passes> {
        None
    }
}

/// A source's passes, as one cache sees them. A pass invalidates what has committed before it began.
///
/// They are numbered in rising order, and all the subscriptions of one source share the numbers.
pub trait Passes: Send + Sync {
    /// A number that all the subscriptions of this source have, and those of no other.
    fn source_id(&self) -> u64;

    /// Whether each read of the cache must wait for a pass. The answer never changes.
    ///
    /// If it need not, a read of a strict cache that derives from this one still does.
    fn is_strict(&self) -> bool;

    /// The number of a pass that has not begun yet. It must not block.
    fn next(&self) -> u64;

    /// Whether this pass, or a later one, has been applied in full to the cache and its layers. It
    /// starts the pass if nobody has, and waits for a bounded time. After `false`, the read misses.
    ///
    /// # Cancel safety
    /// Dropping the call must not harm the pass or its other waiters.
    fn wait(&self, pass: u64) -> BoxFuture<'_, bool>;

    /// Whether all that committed before the call has been applied to the cache and its layers. A
    /// source whose passes leave some slow check to a timer makes that check here.
    fn sync(&self) -> BoxFuture<'_, bool> {
        self.wait(self.next())
    }

    /// How long ago the last pass that was applied in full began.
    fn age(&self) -> Option<Duration>;
}

/// A cache, as its source sees it.
pub trait Subscriber: Send + Sync + 'static {
    /// Its namespace.
    fn namespace(&self) -> &Namespace;

    /// Whether its invalidations reach other processes.
    fn shares_fences(&self) -> bool;

    /// Every cache that it loads from, however indirectly. Its invalidations reach them first.
    fn layers(&self) -> Vec<Arc<dyn Subscriber>>;

    /// Whether one of its loaders keeps values of its own, which no probe guards.
    fn has_loader_store(&self) -> bool;

    /// Whether it has been closed, and needs no more changes.
    fn is_closed(&self) -> bool;

    /// The monotonic time on its clock.
    fn now(&self) -> Timestamp;

    /// Lets reads that start before `deadline` go ahead without asking the source. It replaces the
    /// last deadline; the first is [`Timestamp::ZERO`]. It does not call back into the source.
    fn serve_until(&self, deadline: Timestamp);

    /// Invalidates the changes. After `Ok`, no replica serves what they cover. After a failure, or
    /// if the call is dropped, this process does not.
    fn invalidate<'a>(&'a self, changes: &'a Changes) -> BoxFuture<'a, Result<(), Error>>;

    /// Says that a writer is about to invalidate these changes and then commit them. Keep the result
    /// until the transaction has ended. It is `None` if the cache has no need to know.
    fn hold(&self, changes: &Changes) -> Option<Box<dyn Send + Sync>> {
        let _ = changes;
        None
    }

    /// Passes an event to its hooks.
    fn emit(&self, event: EventKind);

    /// Passes a measure to its hooks.
    fn measure(&self, measure: Measure) {
        let _ = measure;
    }
}

/// What has changed in one namespace, without repeats.
///
/// A key or tag that a cache would refuse counts as a change to everything.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    keys: BTreeSet<String>,
    tags: BTreeSet<String>,
    everything: bool,
}

impl Changes {
    /// A change to the whole namespace.
    pub fn everything() -> Self {
        Self { everything: true, ..Self::default() }
    }

    /// Adds a key.
    pub fn add_key(&mut self, key: String) {
        if self.everything || Namespace::check_key(&key).is_err() {
            *self = Self::everything();
        } else {
            self.keys.insert(key);
        }
    }

    /// Adds a tag.
    pub fn add_tag(&mut self, tag: String) {
        if self.everything || Namespace::check_tag(&tag).is_err() {
            *self = Self::everything();
        } else {
            self.tags.insert(tag);
        }
    }

    /// Whether it covers the whole namespace. It then lists no key or tag.
    pub fn is_everything(&self) -> bool {
        self.everything
    }

    /// The keys, sorted.
    pub fn keys(&self) -> impl ExactSizeIterator<Item = &str> {
        self.keys.iter().map(String::as_str)
    }

    /// The tags, sorted.
    pub fn tags(&self) -> impl ExactSizeIterator<Item = &str> {
        self.tags.iter().map(String::as_str)
    }
}
