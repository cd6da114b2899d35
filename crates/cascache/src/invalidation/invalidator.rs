//! One cache's invalidations: attempts, debts and retries.

use std::{
    any::Any,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
    time::Duration,
};

use cascache_core::{ActivityKind, Backoff, BoxFuture, Error, KeyKind, Tag, event::EventKind};
use parking_lot::{Mutex, RwLock};
use tokio::runtime::{self, Handle};

use super::{
    RecentTags,
    backlog::{Backlog, Mark},
};
use crate::{
    observer::{Observer, only},
    target::{Erase, Target},
};

/// The pauses between retries. They double from the first to the last.
const FIRST_RETRY: Duration = Duration::from_millis(20);
const LAST_RETRY: Duration = Duration::from_millis(500);

/// A cache's own loader, as the cache tells it of writes.
pub(crate) trait Backing: Erase {
    /// `value` is of the cache's type.
    fn put<'a>(
        &'a self,
        key: &'a str,
        value: &'a (dyn Any + Sync),
    ) -> BoxFuture<'a, Result<(), Error>>;

    fn keeps_values(&self) -> bool;
}

/// How far down an attempt goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reach {
    /// The cache's loaders first, and then its storage.
    LoadersToo,
    /// The loaders have been given the new value instead.
    Storage,
}

/// Who asked for an invalidation.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cause {
    Caller,
    /// The source keeps its own record, so a debt to it ends with the cache.
    Source,
}

pub(crate) struct Invalidator {
    /// It has them if the fences are local.
    pub(crate) recent_tags: Option<Arc<RecentTags>>,
    storage: Arc<dyn Erase>,
    loaders: RwLock<Vec<Weak<dyn Backing>>>,
    observer: Arc<Observer>,
    limit: usize,
    /// Mirrors "the backlog is not empty", so that reads need no lock while it is.
    owing: AtomicBool,
    /// Counts the times that debts for tags were settled.
    tag_settlements: AtomicU64,
    debts: Mutex<Debts>,
}

#[derive(Default)]
struct Debts {
    backlog: Backlog,
    /// The layers, deepest first, that each retry has to pass before this one. Otherwise another
    /// replica could refill this layer from one that is still stale.
    below: Vec<Arc<Invalidator>>,
    /// Keeps the loaders alive until they have been told.
    loaders: Vec<Arc<dyn Backing>>,
    /// The runtimes that have a task retrying. Each that meets a debt starts its own, since the
    /// others may have ended or gone idle.
    retrying: Vec<runtime::Id>,
    /// Whether any of the backlog is owed to a caller.
    to_caller: bool,
    is_cache_dropped: bool,
}

/// Taken before a read, to tell afterwards whether a debt covered what it found.
#[derive(Clone, Copy)]
pub(crate) struct Standing {
    pub(crate) owing: bool,
    tag_settlements: u64,
}

impl Invalidator {
    pub(crate) fn new(
        storage: Arc<dyn Erase>,
        recent_tags: Option<Arc<RecentTags>>,
        observer: Arc<Observer>,
        limit: usize,
    ) -> Self {
        let (owing, tag_settlements) = (AtomicBool::new(false), AtomicU64::new(0));
        let (loaders, debts) = Default::default();
        Self { recent_tags, storage, loaders, observer, limit, owing, tag_settlements, debts }
    }

    /// Tells `loader` of writes while it lives. It is not kept alive, since it often holds the cache.
    pub(crate) fn tell(&self, loader: Weak<dyn Backing>) {
        let mut loaders = self.loaders.write();
        loaders.retain(|known| known.strong_count() > 0);
        loaders.push(loader);
    }

    #[inline]
    pub(crate) fn is_owing(&self) -> bool {
        self.owing.load(Ordering::Acquire)
    }

    pub(crate) fn pending(&self) -> usize {
        self.debts.lock().backlog.len()
    }

    /// How the debts stand. If there are any, it sees to it that they are being retried.
    #[inline]
    pub(crate) fn standing(self: &Arc<Self>) -> Standing {
        let tag_settlements = self.tag_settlements.load(Ordering::Acquire);
        let owing = self.is_owing();
        if owing && let Ok(runtime) = Handle::try_current() {
            self.retry_on(&runtime);
        }
        Standing { tag_settlements, owing }
    }

    /// Whether this entry or tag must be bypassed. Ask before reading it.
    #[inline]
    pub(crate) fn owes(self: &Arc<Self>, kind: KeyKind, name: &str) -> bool {
        self.is_owing() && self.standing().owing && self.debts.lock().backlog.covers(kind, name)
    }

    /// Whether one of the tags may have been owed at `since`. Ask after reading them.
    #[inline]
    pub(crate) fn owes_tags(&self, tags: &[Tag], since: Standing) -> bool {
        since.owing && !tags.is_empty() && {
            let debts = self.debts.lock();
            debts.backlog.covers_tags(tags)
                || self.tag_settlements.load(Ordering::Acquire) != since.tag_settlements
        }
    }

    /// Where the backlog stands before an attempt, if there is one.
    #[inline]
    pub(super) fn mark(self: &Arc<Self>) -> Option<Mark> {
        self.standing().owing.then(|| self.debts.lock().backlog.mark())
    }

    /// Settles what an attempt has delivered, or reports its failure.
    #[inline]
    pub(super) fn conclude(
        &self,
        target: &Target<'_>,
        began: Option<Mark>,
        erased: &Result<(), Error>,
    ) {
        match (erased, began) {
            (Ok(()), Some(began)) if self.debts.lock().below.is_empty() => {
                self.settle(target, began)
            }
            (Ok(()), _) => {}
            (Err(error), _) => {
                let failed =
                    EventKind::InvalidateFailed { scope: target.scope(), error: error.clone() };
                self.observer.emit(only(target.names()), failed);
            }
        }
    }

    /// Bypasses the target from now on, and retries it on `runtime` until it lands.
    pub(super) fn owe(
        self: &Arc<Self>,
        target: &Target<'_>,
        cause: Cause,
        below: &[Arc<Self>],
        runtime: Option<&Handle>,
    ) {
        // Swapped, so that no loader is dropped under the lock.
        let mut loaders = self.loaders();
        let mut debts = self.debts.lock();
        std::mem::swap(&mut debts.loaders, &mut loaders);
        let overflowed = debts.backlog.owe(target, self.limit);
        debts.to_caller |= cause == Cause::Caller;
        self.owing.store(true, Ordering::Release);
        for layer in below.iter().filter(|layer| !Arc::ptr_eq(layer, self)) {
            debts.below.retain(|known| !Arc::ptr_eq(known, layer));
            debts.below.push(Arc::clone(layer));
        }
        drop(debts);
        if let Some(runtime) = runtime {
            self.retry_on(runtime);
        }
        if overflowed {
            self.observer.emit(None, EventKind::BacklogOverflowed);
        }
    }

    /// The cache has been dropped. Retries go on only for what is owed to callers.
    pub(crate) fn outlive_cache(&self) {
        self.debts.lock().is_cache_dropped = true;
    }

    fn retry_on(self: &Arc<Self>, runtime: &Handle) {
        let mut debts = self.debts.lock();
        if !debts.retrying.contains(&runtime.id()) {
            debts.retrying.push(runtime.id());
            drop(debts);
            let invalidator = Arc::clone(self);
            runtime.spawn(Retries { invalidator, runtime: Some(runtime.id()) }.run());
        }
    }

    /// Retries everything that is owed now, and reports what is left at the first failure.
    pub(crate) async fn drain(&self) -> Result<(), Error> {
        while let Some(retried) = self.retry().await {
            if let Err(cause) = retried
                && self.is_owing()
            {
                let message = format!("invalidations are still owed ({cause})");
                return Err(Error::store(message, self.debts.lock().backlog.report()));
            }
        }
        Ok(())
    }

    /// Retries part of the backlog, unless it is empty.
    async fn retry(&self) -> Option<Result<(), Error>> {
        let (target, began, below) = {
            let debts = self.debts.lock();
            (debts.backlog.next()?, debts.backlog.mark(), debts.below.clone())
        };
        for layer in below.iter().map(Arc::as_ref).chain([self]) {
            if let Err(error) = layer.erase(&target, Reach::LoadersToo).await {
                return Some(Err(error));
            }
        }
        self.settle(&target, began);
        Some(Ok(()))
    }

    /// Invalidates the target in this layer alone.
    pub(super) async fn erase(&self, target: &Target<'_>, reach: Reach) -> Result<(), Error> {
        let (scope, key, keys) = (target.scope(), only(target.names()), target.count());
        let (started, mut outcome) = (self.observer.time_for_hooks(), Ok(()));
        let span = self.observer.span(ActivityKind::Invalidate(scope), key, keys);
        if reach == Reach::LoadersToo && !self.loaders.read().is_empty() {
            for loader in self.loaders() {
                outcome = outcome.and(span.around(loader.erase(target)).await);
            }
        }
        // No sooner: until now, a load could have got the old value from a loader or a layer.
        if let (Some(recent), Target::Tags(tags)) = (&self.recent_tags, target) {
            recent.note_change(tags);
        }
        outcome.and(span.around(self.storage.erase(target)).await)?;
        drop(span);
        let duration = self.observer.time_for_hooks().since(started);
        self.observer.emit(key, EventKind::Invalidated { scope, keys, duration });
        Ok(())
    }

    /// A loader may hold the last handle of a cache, so none is dropped under the lock.
    pub(crate) fn loaders(&self) -> Vec<Arc<dyn Backing>> {
        self.loaders.read().iter().filter_map(Weak::upgrade).collect()
    }

    fn settle(&self, target: &Target<'_>, began: Mark) {
        let mut debts = self.debts.lock();
        debts.backlog.settle(target, began);
        if !matches!(target, Target::Keys(_)) {
            self.tag_settlements.fetch_add(1, Ordering::Release);
        }
        if debts.backlog.len() == 0 && self.owing.swap(false, Ordering::AcqRel) {
            debts.to_caller = false;
            let _released = (std::mem::take(&mut debts.below), std::mem::take(&mut debts.loaders));
            drop(debts);
            self.observer.emit(None, EventKind::BacklogSettled);
        }
    }
}

/// The task that retries. It keeps the store alive, even past `close`, until nothing is owed to a
/// caller.
struct Retries {
    invalidator: Arc<Invalidator>,
    /// Its place among those that are retrying, until it gives it up.
    runtime: Option<runtime::Id>,
}

impl Retries {
    fn is_needed(&self) -> bool {
        let debts = self.invalidator.debts.lock();
        debts.to_caller || !debts.is_cache_dropped
    }

    async fn run(mut self) {
        let mut backoff = Backoff::new(FIRST_RETRY, LAST_RETRY);
        while let Some(runtime) = self.runtime.filter(|_| self.is_needed()) {
            match self.invalidator.retry().await {
                Some(Ok(())) => backoff = Backoff::new(FIRST_RETRY, LAST_RETRY),
                Some(Err(_)) => tokio::time::sleep(backoff.pause()).await,
                None => {
                    let mut debts = self.invalidator.debts.lock();
                    if debts.backlog.len() == 0 {
                        debts.retrying.retain(|&other| other != runtime);
                        self.runtime = None;
                    }
                }
            }
        }
    }
}

impl Drop for Retries {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime {
            self.invalidator.debts.lock().retrying.retain(|&other| other != runtime);
        }
    }
}
