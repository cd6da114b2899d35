//! A cache that a database invalidates: what it asks its source, and what it does for it.
//!
//! Before a read it asks whether it is current, unless the source has said so in advance. Between a
//! snapshot and a load it asks whether a writer is about to commit a change to the keys.

use std::sync::{
    Arc, OnceLock, Weak,
    atomic::{AtomicU64, Ordering},
};

use cascache_core::{
    BoxFuture, Error, Measure, Moment, Namespace, Stamp, Tag, Timestamp,
    event::{EventKind, Operation},
    source::{Changes, Source, Subscriber, Subscription},
};

use super::Engine;
use crate::{observer::only, storage::Value, target::Target};

#[derive(Default)]
pub(crate) struct Gate {
    /// The monotonic time, in nanoseconds, before which a read need not ask the source.
    open_until: AtomicU64,
    subscription: OnceLock<Box<dyn Subscription>>,
}

impl Gate {
    /// Whether a read that starts at `now` may go ahead without asking.
    #[inline]
    pub(super) fn is_open(&self, now: Moment) -> bool {
        now.monotonic().as_nanos() < self.open_until.load(Ordering::Acquire)
    }

    /// Whether a read that starts at `now` may use what the cache holds.
    pub(super) async fn admits(&self, now: Moment) -> bool {
        match self.subscription.get() {
            Some(source) => self.is_open(now) || source.is_current().await,
            None => false,
        }
    }
}

impl<V: Value> Engine<V> {
    /// Subscribes to the source that the cache's gate was made for.
    pub(crate) fn follow(self: &Arc<Self>, source: &dyn Source) -> Result<(), Error> {
        if let Some(gate) = &self.policy.gate {
            _ = gate.subscription.set(source.subscribe(Arc::downgrade(self) as Weak<Self>)?);
        }
        Ok(())
    }

    /// Tells the source, if there is one, that the cache has another loader.
    pub(crate) fn report_loader(&self) {
        if let Some(source) = self.policy.gate.as_ref().and_then(|gate| gate.subscription.get()) {
            source.loader_added();
        }
    }

    /// Whether what is loaded from now on may be stored under these snapshots.
    pub(super) fn probe<'a>(
        &'a self,
        gate: &'a Gate,
        snapshots: Vec<(&'a str, &'a Stamp)>,
    ) -> BoxFuture<'a, bool> {
        Box::pin(async move {
            let Some(source) = gate.subscription.get() else { return false };
            let keys: Vec<_> = snapshots.iter().map(|&(key, _)| key).collect();
            let tags = snapshots.iter().flat_map(|(_, stamp)| stamp.tags());
            let tags: Vec<_> = tags.map(Tag::name).collect();
            keys.is_empty()
                || source.probe(&keys, &tags).await.unwrap_or_else(|error| {
                    self.observer.store_error(only(&keys), Operation::Probe, &error);
                    false
                })
        })
    }
}

impl<V: Value> Subscriber for Engine<V> {
    fn namespace(&self) -> &Namespace {
        &self.observer.namespace
    }

    fn shares_fences(&self) -> bool {
        self.storage.are_shared()
    }

    fn layers(&self) -> Vec<Arc<dyn Subscriber>> {
        self.lower_layers().into_iter().map(|layer| layer as _).collect()
    }

    fn has_loader_store(&self) -> bool {
        // A loader may hold the last handle of a cache, so it is dropped after the lock.
        let loaders: Vec<_> = self.backings.read().iter().filter_map(Weak::upgrade).collect();
        loaders.iter().any(|loader| loader.keeps_values())
    }

    fn is_closed(&self) -> bool {
        Engine::is_closed(self)
    }

    fn now(&self) -> Timestamp {
        self.observer.now().monotonic()
    }

    fn serve_until(&self, deadline: Timestamp) {
        if let Some(gate) = &self.policy.gate {
            gate.open_until.store(deadline.as_nanos(), Ordering::Release);
        }
    }

    fn invalidate<'a>(&'a self, changes: &'a Changes) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            if changes.is_everything() {
                return Engine::invalidate(self, &Target::All).await;
            }
            let keys = Target::Keys(changes.keys().map(str::to_owned).collect());
            let tags = Target::Tags(changes.tags().map(str::to_owned).collect());
            // Both begin at once, so that both become debts if the call is dropped.
            let both = [&keys, &tags].map(|target| Engine::invalidate(self, target));
            futures_util::future::join_all(both).await.into_iter().collect()
        })
    }

    fn emit(&self, event: EventKind) {
        self.observer.emit(None, event);
    }

    fn measure(&self, measure: Measure) {
        self.observer.measure(measure);
    }
}
