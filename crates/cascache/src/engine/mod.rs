//! The policy: freshness, guards, shared loads and events, written once for every storage.
//!
//! Every path takes a list of keys; a single key is a list of one. Only a fresh hit in process
//! memory has a shortcut, [`Engine::quick`].

mod ages;
mod call;
mod guards;
mod load;
mod read;
mod write;

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use ages::Ages;
pub use ages::refresh_probability;
pub(crate) use call::{Answer, Call, Options, distinct_keys};
use cascache_core::{Error, ErrorKind};
use guards::Guards;
pub(crate) use load::{Load, Loaded, Source, Upstream, Wanted, load_error};
pub(crate) use write::Put;

use crate::{
    invalidation::Invalidator,
    observer::Observer,
    stats::Stats,
    storage::{Locality, Storage, Value},
    tasks::Tasks,
};

type CostOf<V> = Box<dyn Fn(&str, &V) -> u64 + Send + Sync>;

/// The options that do not depend on the storage.
pub(crate) struct Policy<V> {
    pub(crate) ages: Ages<V>,
    pub(crate) guards: Guards<V>,
    pub(crate) loads: load::LoadPolicy,
    pub(crate) cost: Option<CostOf<V>>,
    pub(crate) disabled: bool,
    pub(crate) max_pending_invalidations: usize,
}

impl<V> Default for Policy<V> {
    fn default() -> Self {
        Self {
            ages: Ages::default(),
            guards: Guards::default(),
            loads: load::LoadPolicy::default(),
            cost: None,
            disabled: false,
            max_pending_invalidations: 100_000,
        }
    }
}

pub(crate) struct Engine<V> {
    pub(crate) observer: Arc<Observer>,
    pub(crate) invalidator: Arc<Invalidator>,
    pub(crate) tasks: Tasks,
    storage: Arc<dyn Storage<V>>,
    policy: Policy<V>,
    loads: load::Loads<V>,
    /// Whether [`quick`](Self::quick) can ever succeed.
    has_shortcut: AtomicBool,
    near: bool,
    closed: AtomicBool,
}

/// The result of [`Engine::quick`].
pub(crate) enum Quick<V> {
    /// A fresh value or absence.
    Hit(Option<V>),
    /// Take the full path.
    Undecided,
    /// Take the full path: the entry has been drawn for an early refresh.
    Drawn,
}

impl<V: Value> Engine<V> {
    pub(crate) fn new(
        storage: Arc<dyn Storage<V>>,
        policy: Policy<V>,
        observer: Arc<Observer>,
    ) -> Self {
        let limit = policy.max_pending_invalidations;
        let locality = storage.locality();
        let has_shortcut =
            locality != Locality::Remote && policy.guards.is_empty() && !policy.disabled;
        Self {
            invalidator: Arc::new(Invalidator::new(storage.clone(), observer.clone(), limit)),
            tasks: Tasks::new(),
            loads: load::Loads::new(&policy.loads),
            has_shortcut: AtomicBool::new(has_shortcut),
            near: locality == Locality::Near,
            closed: AtomicBool::new(false),
            observer,
            storage,
            policy,
        }
    }

    /// Answers from process memory if nothing stands in the way. It neither waits nor allocates.
    ///
    /// Nothing invalid is ever stored, so a hit needs no check of the key.
    #[inline]
    pub(crate) fn quick(
        &self,
        key: &str,
        options: &Options,
        accepts_absence: bool,
        loading: bool,
    ) -> Quick<V> {
        if !self.has_shortcut.load(Ordering::Relaxed) || self.invalidator.is_owing() {
            return Quick::Undecided;
        }
        let now = self.observer.now();
        let Some(record) = self.storage.peek(key, now) else { return Quick::Undecided };
        let ages = &self.policy.ages;
        let accepted = (accepts_absence || record.value.is_some()) && options.are_on(&record.stamp);
        if !accepted || !ages.age(&record, now.wall()).is_fresh() {
            return Quick::Undecided;
        }
        if loading && ages.draws_refresh(&record, now.wall()) {
            return Quick::Drawn;
        }
        self.observer.fresh_hit(key, self.near);
        Quick::Hit(record.value)
    }

    pub(crate) fn is_disabled(&self) -> bool {
        self.policy.disabled
    }

    pub(crate) fn stats(&self) -> Stats {
        Stats {
            loads_in_flight: self.loads.in_flight() as u64,
            pending_invalidations: self.invalidator.pending() as u64,
            ..self.observer.stats()
        }
    }

    pub(crate) async fn close(&self) -> Result<(), Error> {
        self.closed.store(true, Ordering::SeqCst);
        self.has_shortcut.store(false, Ordering::SeqCst);
        self.tasks.drain().await;
        let settled = self.invalidator.drain().await;
        self.storage.close().await;
        self.observer.flush().await;
        settled
    }

    fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Relaxed)
    }

    fn check_open(&self) -> Result<(), Error> {
        match self.is_closed() {
            true => Err(Error::new(ErrorKind::Closed, "the cache has been closed")),
            false => Ok(()),
        }
    }
}
