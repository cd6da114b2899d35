//! Audits: some hits are loaded again and compared, to find a change that no invalidation reported.
//!
//! A difference alone proves nothing, since the change's invalidation may be on its way. It counts
//! only if the hit's fences outlive a grace period, and then a sync of every source.

use std::{
    collections::HashSet,
    panic::AssertUnwindSafe,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use cascache_core::{Stamp, event::EventKind};
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::{runtime::Handle, time::sleep};

use super::{
    Access, Answer, Draw, Engine, Order,
    access::Currency,
    context::{Bypass, Context},
    inherited::Inheritance,
    inputs::Purpose,
    load::Answering,
    scope::Scope,
    untracked,
};
use crate::{outcome::Origin, storage::Value, target::Target};

/// How long a writer has between its commit and the end of its invalidation.
const GRACE: Duration = Duration::from_secs(2);

/// The most differences that wait for their verdict. Further ones are dropped.
const MAX_PENDING: usize = 1024;

const CANNOT_SYNC: &str = "an audit found a difference, but cannot tell whether it is a fault, \
    since a source of this cache has no passes: implement Subscription::passes";

pub(crate) struct Audit<V> {
    pub(crate) fraction: f64,
    are_equal: fn(&V, &V) -> bool,
    /// The keys whose difference waits for its verdict.
    pending: Mutex<HashSet<String>>,
    has_warned: AtomicBool,
}

impl<V> Audit<V> {
    pub(crate) fn new(fraction: f64, are_equal: fn(&V, &V) -> bool) -> Self {
        Self { fraction, are_equal, pending: Mutex::default(), has_warned: AtomicBool::new(false) }
    }

    pub(super) fn pending(&self) -> u64 {
        self.pending.lock().len() as u64
    }
}

/// A hit that differed from its loader's value. It is pending until this is dropped.
struct Difference<V> {
    engine: Weak<Engine<V>>,
    key: String,
    /// Its inputs are all the fences that the hit stood on.
    fences: Stamp,
}

impl<V: Value> Engine<V> {
    pub(super) fn draws_audit(&self) -> bool {
        self.policy.audit.as_ref().is_some_and(|audit| self.policy.ages.draw() < audit.fraction)
    }

    /// Answers the keys, and audits the hits that are drawn.
    #[inline]
    pub(super) fn load_and_audit<'a>(self: &'a Arc<Self>, order: Order<'a, V>) -> Answering<'a> {
        let is_drawn = order.call.drawn == Some(Draw::Audit);
        let audit = self.policy.audit.as_ref().filter(|_| is_drawn || order.call.batch.is_some());
        let Some(audit) = audit else { return self.run_load(order) };
        Box::pin(async move {
            let Order { keys, call, load, answers } = order;
            self.run_load(Order { keys, call, load, answers }).await?;
            let hits = keys
                .iter()
                .zip(answers.iter().flatten())
                .filter(|(_, it)| it.origin == Origin::Fresh);
            let (keys, hits): (Vec<&str>, Vec<_>) =
                hits.filter(|_| is_drawn || self.draws_audit()).unzip();
            let mut loaded = vec![None; keys.len()];
            let load =
                untracked(self.run_load(Order { keys: &keys, call, load, answers: &mut loaded }));
            let audited = Context { scope: Scope::current(), bypass: Some(Bypass::Audit) };
            if let Ok(Ok(())) = AssertUnwindSafe(audited.around(load)).catch_unwind().await {
                for ((key, hit), loaded) in keys.iter().zip(hits).zip(loaded.into_iter().flatten())
                {
                    self.compare(audit, key, hit, loaded.value);
                }
            }
            Ok(())
        })
    }

    fn compare(self: &Arc<Self>, audit: &Audit<V>, key: &str, hit: &Answer<V>, loaded: Option<V>) {
        let is_equal = match (&hit.value, &loaded) {
            (Some(hit), Some(loaded)) => (audit.are_equal)(hit, loaded),
            (hit, loaded) => hit.is_none() && loaded.is_none(),
        };
        self.observer.emit(Some(key), EventKind::Audited);
        if is_equal {
            return;
        }
        let mut reads = Inheritance::default();
        reads.add_answer(&self.observer.namespace, key, &hit.proof);
        let (Some(stamp), Ok(Some(fences)), Ok(runtime)) =
            (hit.proof.stamp(), reads.inputs(), Handle::try_current())
        else {
            return;
        };
        let mut pending = audit.pending.lock();
        if pending.len() < MAX_PENDING && pending.insert(key.to_owned()) {
            drop(pending);
            let fences = Stamp::new(stamp.fence()).with_inputs(fences);
            let difference =
                Difference { engine: Arc::downgrade(self), key: key.to_owned(), fences };
            // It is none of the cache's tasks, so that `close` does not wait for the grace period.
            runtime.spawn(difference.judge());
        }
    }

    /// Whether every source of the cache, its layers and their inputs has applied all its commits.
    async fn sync_sources(&self) -> bool {
        let layers = self.lower_layers();
        let layers = layers.iter().map(Arc::as_ref).chain([self]);
        let caches: Vec<_> = layers.flat_map(|layer| layer.inputs.caches()).collect();
        let sources: Vec<_> = caches.iter().flat_map(|cache| cache.subscriptions()).collect();
        for source in sources {
            let Some(passes) = source.passes() else {
                if self.policy.audit.as_ref().is_some_and(|it| !it.has_warned.swap(true, Relaxed)) {
                    self.observer.emit(None, EventKind::Warning { message: CANNOT_SYNC });
                }
                return false;
            };
            if !passes.sync().await {
                return false;
            }
        }
        // A source passes over a cache that has been closed.
        !caches.into_iter().any(Access::is_shut)
    }
}

impl<V: Value> Difference<V> {
    async fn judge(self) {
        sleep(GRACE).await;
        let Some(engine) = self.engine.upgrade().filter(|it| !it.is_closed()) else { return };
        if engine.sync_sources().await
            && engine.inputs.check(&[&self.fences], Purpose::Read, Currency::Current).await[0]
        {
            // A failure leaves a debt, which bypasses the key just as well.
            _ = engine.invalidate(&Target::keys(&[&self.key])).await;
            engine.observer.emit(Some(&self.key), EventKind::AuditFailed);
        }
    }
}

impl<V> Drop for Difference<V> {
    fn drop(&mut self) {
        if let Some(engine) = self.engine.upgrade()
            && let Some(audit) = &engine.policy.audit
        {
            audit.pending.lock().remove(&self.key);
        }
    }
}
