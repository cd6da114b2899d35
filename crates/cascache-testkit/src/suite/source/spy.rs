//! A subscriber that records what its source tells it, and whose invalidations a test can steer.

use std::sync::Arc;

use cascache_core::{
    BoxFuture, Clock, Error, ErrorKind, Namespace, SystemClock, Timestamp,
    event::EventKind,
    source::{Changes, Subscriber},
};
use parking_lot::Mutex;
use tokio::sync::watch;

/// Where a cache keeps its fences.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fences {
    Local,
    Shared,
}

/// What becomes of an invalidation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    Succeed,
    Fail,
    /// It waits until the mode changes.
    Block,
}

pub(super) struct Spy {
    namespace: Namespace,
    fences: Fences,
    mode: watch::Sender<Mode>,
    /// Whether an invalidation has begun since the mode was set.
    was_called: watch::Sender<bool>,
    /// The invalidations that have succeeded.
    applied: Arc<Mutex<Vec<Changes>>>,
    deadline: Mutex<Timestamp>,
    /// Each hold that a writer keeps is a clone of this.
    holds: Arc<()>,
}

impl Spy {
    pub(super) fn new(namespace: &str, fences: Fences) -> Self {
        Self {
            namespace: Namespace::new(namespace).expect("the namespace is valid"),
            fences,
            mode: watch::Sender::new(Mode::Succeed),
            was_called: watch::Sender::new(false),
            applied: Arc::default(),
            deadline: Mutex::new(Timestamp::ZERO),
            holds: Arc::default(),
        }
    }

    /// Another cache on the same store, so that an invalidation of either counts for both.
    pub(super) fn replica(&self) -> Self {
        Self { applied: Arc::clone(&self.applied), ..Self::new(self.namespace.name(), self.fences) }
    }

    pub(super) fn set(&self, mode: Mode) {
        self.mode.send_replace(mode);
        self.was_called.send_replace(false);
    }

    pub(super) fn was_called(&self) -> bool {
        *self.was_called.borrow()
    }

    pub(super) async fn until_called(&self) {
        _ = self.was_called.subscribe().wait_for(|&called| called).await;
    }

    /// Forgets the invalidations so far, since an earlier clear would cover any later change.
    pub(super) fn forget(&self) {
        self.applied.lock().clear();
    }

    /// Whether all of `changes` has been invalidated, by name or by a clear.
    pub(super) fn has_applied(&self, changes: &Changes) -> bool {
        let all = self.applied();
        let (keys, tags): (Vec<_>, Vec<_>) = (all.keys().collect(), all.tags().collect());
        all.is_everything()
            || !changes.is_everything()
                && changes.keys().all(|key| keys.binary_search(&key).is_ok())
                && changes.tags().all(|tag| tags.binary_search(&tag).is_ok())
    }

    /// The sum of the invalidations that have succeeded.
    pub(super) fn applied(&self) -> Changes {
        let mut all = Changes::default();
        for changes in &*self.applied.lock() {
            if changes.is_everything() {
                return Changes::everything();
            }
            changes.keys().for_each(|key| all.add_key(key.to_owned()));
            changes.tags().for_each(|tag| all.add_tag(tag.to_owned()));
        }
        all
    }

    /// Whether the source has said that a read which starts now need not ask it.
    pub(super) fn may_serve(&self) -> bool {
        self.now() < *self.deadline.lock()
    }

    pub(super) fn is_held(&self) -> bool {
        Arc::strong_count(&self.holds) > 1
    }
}

impl Subscriber for Spy {
    fn namespace(&self) -> &Namespace {
        &self.namespace
    }

    fn shares_fences(&self) -> bool {
        self.fences == Fences::Shared
    }

    fn layers(&self) -> Vec<Arc<dyn Subscriber>> {
        Vec::new()
    }

    fn has_loader_store(&self) -> bool {
        false
    }

    fn is_closed(&self) -> bool {
        false
    }

    fn now(&self) -> Timestamp {
        SystemClock::new().now().monotonic()
    }

    fn serve_until(&self, deadline: Timestamp) {
        *self.deadline.lock() = deadline;
    }

    fn invalidate<'a>(&'a self, changes: &'a Changes) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            // A call that changes nothing always succeeds, as it does in a cache.
            if *changes == Changes::default() {
                return Ok(());
            }
            let mut modes = self.mode.subscribe();
            let mut mode = *modes.borrow();
            self.was_called.send_replace(true);
            if mode == Mode::Block {
                mode = *modes.wait_for(|&it| it != Mode::Block).await.expect("the spy is alive");
            }
            if mode == Mode::Fail {
                return Err(Error::new(ErrorKind::Store, "the suite failed this invalidation"));
            }
            self.applied.lock().push(changes.clone());
            Ok(())
        })
    }

    fn hold(&self, _: &Changes) -> Option<Box<dyn Send + Sync>> {
        Some(Box::new(Arc::clone(&self.holds)))
    }

    fn emit(&self, _: EventKind) {}
}
