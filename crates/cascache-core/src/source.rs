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

use std::{
    collections::BTreeSet,
    sync::{Arc, Weak},
};

use crate::{BoxFuture, Error, Measure, Namespace, Timestamp, event::EventKind};

/// A database that reports its changes to caches.
pub trait Source: Send + Sync + 'static {
    /// Takes on a cache, until the subscription is dropped. It must not block, and may be called
    /// outside a runtime.
    fn subscribe(&self, cache: Weak<dyn Subscriber>) -> Result<Box<dyn Subscription>, Error>;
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

    /// The cache has been given a loader, which may have added to its
    /// [`layers`](Subscriber::layers). It must not block.
    fn loader_added(&self);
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
