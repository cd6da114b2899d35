//! The policy: freshness, guards, shared loads and events, written once for every storage.
//!
//! Every path takes a list of keys; a single key is a list of one. Only a fresh hit in process
//! memory has a shortcut, [`Engine::quick`].

mod access;
mod ages;
mod as_of;
mod audit;
mod call;
mod context;
mod gate;
mod guards;
mod inherited;
mod inputs;
mod last_tags;
mod layers;
mod load;
mod nested;
mod read;
mod scope;
mod shortcut;
mod strict;
mod strictness;
mod subscriber;
mod value_tags;
mod waits;
mod write;

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicBool, Ordering},
};

pub(crate) use access::Access;
use access::CacheId;
use ages::Ages;
pub use ages::refresh_probability;
pub use as_of::as_of_now;
pub(crate) use audit::Audit;
pub(crate) use call::{Absence, Answer, Call, Draw, Options};
use cascache_core::{Error, ErrorKind, source::Source};
use context::Bypass;
pub use context::{bypass, tracked, untracked};
pub(crate) use context::{for_key, note_key_list};
use gate::Gate;
use guards::Guards;
use inputs::Inputs;
pub(crate) use load::{
    HeldErrors, LoadFn, LoadKind, Loading, Order, is_kept, kept_error, load_error,
};
use parking_lot::RwLock;
use shortcut::Shortcut;
pub(crate) use shortcut::{Intent, Quick};
use subscriber::SourceLink;
pub(crate) use value_tags::TagRule;
use value_tags::ValueTags;
pub(crate) use write::Put;

use crate::{
    invalidation::{Invalidator, RecentTags},
    observer::Observer,
    stats::Stats,
    storage::{Storage, Value},
    tasks::Tasks,
};

type CostOf<V> = Box<dyn Fn(&str, &V) -> u64 + Send + Sync>;

/// The options that do not depend on the storage.
pub(crate) struct Policy<V> {
    pub(crate) ages: Ages<V>,
    pub(crate) guards: Guards<V>,
    pub(crate) loads: load::LoadPolicy,
    pub(crate) cost: Option<CostOf<V>>,
    pub(crate) audit: Option<Audit<V>>,
    pub(crate) tag_rules: Vec<Arc<TagRule<V>>>,
    /// The sum of the digests of its declared reads and of its inputs'. It is added to the schema.
    pub(crate) digest: u32,
    pub(crate) sources: Vec<Arc<dyn Source>>,
    pub(crate) disabled: bool,
    pub(crate) max_pending_invalidations: usize,
}

impl<V> Default for Policy<V> {
    fn default() -> Self {
        Self {
            ages: Ages::default(),
            guards: Guards { single: None, batch: None },
            loads: load::LoadPolicy::default(),
            cost: None,
            audit: None,
            tag_rules: Vec::new(),
            digest: 0,
            sources: Vec::new(),
            disabled: false,
            max_pending_invalidations: 100_000,
        }
    }
}

pub(crate) struct Engine<V> {
    pub(crate) observer: Arc<Observer>,
    pub(crate) tasks: Tasks,
    pub(crate) inputs: Arc<Inputs>,
    pub(crate) own: Access,
    below: RwLock<Vec<Arc<Self>>>,
    storage: Arc<dyn Storage<V>>,
    pub(crate) policy: Policy<V>,
    loads: load::Loads<V>,
    value_tags: ValueTags<V>,
    shortcut: Shortcut<V>,
    /// What each of its sources knows it by.
    links: OnceLock<Vec<Arc<SourceLink<V>>>>,
    closed: AtomicBool,
    /// A layer under it has a strict source whose changes do not reach it.
    is_misstacked: AtomicBool,
    /// Whether `below` has any, which a call can learn without its lock.
    has_layers: AtomicBool,
}

impl<V: Value> Engine<V> {
    pub(crate) fn new(
        storage: Arc<impl Storage<V>>,
        policy: Policy<V>,
        derives_from: Vec<Access>,
        observer: Arc<Observer>,
    ) -> Result<Self, Error> {
        let limit = policy.max_pending_invalidations;
        let recent_tags = (!storage.are_shared()).then(|| match storage.remote() {
            None => RecentTags::new(),
            Some(_) => RecentTags::of(&observer.namespace),
        });
        let invalidator =
            Arc::new(Invalidator::new(storage.clone(), recent_tags, observer.clone(), limit));
        let own = Access {
            id: CacheId::new(),
            observer: observer.clone(),
            fences: storage.clone(),
            invalidator,
            gate: (!policy.sources.is_empty()).then(|| Arc::new(Gate::new(policy.sources.len()))),
            strictness: Arc::default(),
        };
        let watched = Arc::downgrade(&storage);
        observer.watch(Box::new(move || {
            watched.upgrade().map(|it| (it.usage(), it.remote().and_then(|it| it.warning())))
        }));
        let inputs = Arc::new(Inputs::new(own.clone(), derives_from)?);
        for input in &inputs.caches()[1..] {
            input.fences.heirs().add(Arc::downgrade(&storage) as _);
        }
        Ok(Self {
            inputs,
            below: RwLock::default(),
            tasks: Tasks::new(),
            loads: load::Loads::new(&policy.loads),
            value_tags: ValueTags::new(),
            shortcut: shortcut::through(&storage, &policy),
            links: OnceLock::new(),
            closed: AtomicBool::new(false),
            is_misstacked: AtomicBool::new(false),
            has_layers: AtomicBool::new(false),
            own,
            observer,
            storage,
            policy,
        })
    }

    pub(crate) fn stats(&self) -> Stats {
        Stats {
            loads_in_flight: self.loads.flights.len() as u64,
            pending_invalidations: self.own.invalidator.pending() as u64,
            pending_audits: self.policy.audit.as_ref().map_or(0, Audit::pending),
            pass_age: self.own.gate.as_ref().and_then(|gate| gate.pass_age()),
            ..self.observer.stats()
        }
    }

    pub(crate) async fn close(&self) -> Result<(), Error> {
        self.closed.store(true, Ordering::SeqCst);
        self.own.gate.iter().for_each(|gate| gate.shut());
        self.tasks.drain().await;
        let settled = self.own.invalidator.drain().await;
        self.storage.close().await;
        self.observer.flush().await;
        settled
    }

    /// Whether a call that is made now neither reads nor stores anything.
    #[inline]
    fn is_off(&self) -> bool {
        self.policy.disabled || self.is_closed() || Bypass::current() == Some(Bypass::All)
    }

    /// Whether a loading call that is made now goes straight to its loader.
    #[inline]
    fn only_loads(&self) -> bool {
        self.policy.disabled || self.is_closed() || Bypass::current().is_some()
    }

    #[inline]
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

impl<V> Drop for Engine<V> {
    fn drop(&mut self) {
        self.own.gate.iter().for_each(|gate| gate.shut());
        self.own.invalidator.outlive_cache();
    }
}
