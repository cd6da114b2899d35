//! The policy: freshness, guards, shared loads and events, written once for every storage.
//!
//! Every path takes a list of keys; a single key is a list of one. Only a fresh hit in process
//! memory has a shortcut, [`Engine::quick`].

mod ages;
mod as_of;
mod audit;
mod bypass;
mod call;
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
    Arc, OnceLock, Weak,
    atomic::{AtomicBool, AtomicU64, Ordering},
};

use ages::Ages;
pub use ages::refresh_probability;
pub use as_of::as_of_now;
pub(crate) use audit::Audit;
use bypass::Bypass;
pub(crate) use call::{Absence, Answer, Call, Draw, Options};
use cascache_core::{Error, ErrorKind};
pub(crate) use gate::Gate;
use guards::Guards;
pub(crate) use inputs::InputCache;
use inputs::Inputs;
pub(crate) use layers::Backing;
pub(crate) use load::{Loading, Source, SourceKind, is_kept, kept_error, load_error};
use parking_lot::RwLock;
pub use scope::{bypass, tracked, untracked};
pub(crate) use scope::{for_key, note_key_list};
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
    pub(crate) audit: Option<Audit<V>>,
    pub(crate) tag_rules: Vec<Arc<TagRule<V>>>,
    /// The sum of the digests of its declared reads and of its inputs'. It is added to the schema.
    pub(crate) digest: u32,
    /// It has one if it has a source.
    pub(crate) gate: Option<Arc<Gate>>,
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
            audit: None,
            tag_rules: Vec::new(),
            digest: 0,
            gate: None,
            disabled: false,
            max_pending_invalidations: 100_000,
        }
    }
}

pub(crate) struct Engine<V> {
    pub(crate) observer: Arc<Observer>,
    pub(crate) tasks: Tasks,
    pub(crate) inputs: Arc<Inputs>,
    id: CacheId,
    invalidator: Arc<Invalidator>,
    below: RwLock<Vec<Arc<Self>>>,
    backings: RwLock<Vec<Weak<dyn Backing<V>>>>,
    storage: Arc<dyn Storage<V>>,
    policy: Policy<V>,
    loads: load::Loads<V>,
    value_tags: ValueTags<V>,
    shortcut: Option<Shortcut<V>>,
    /// What each of its sources knows it by.
    links: OnceLock<Vec<Arc<SourceLink<V>>>>,
    closed: AtomicBool,
    /// It is closed or strict, or its entries must suit a layer above.
    skips_shortcut: AtomicBool,
    /// A layer under it has a strict source whose changes do not reach it.
    is_misstacked: AtomicBool,
    /// Whether `below` has any, which a strict read can learn without its lock.
    has_layers: AtomicBool,
}

/// Tells the caches of one process apart.
#[derive(Clone, Copy, PartialEq, Eq)]
struct CacheId(u64);

impl<V: Value> Engine<V> {
    pub(crate) fn new(
        storage: Arc<impl Storage<V>>,
        policy: Policy<V>,
        derives_from: Vec<InputCache>,
        observer: Arc<Observer>,
    ) -> Result<Self, Error> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let id = CacheId(NEXT_ID.fetch_add(1, Ordering::Relaxed));
        let limit = policy.max_pending_invalidations;
        let recent_tags = (!storage.are_shared()).then(|| match storage.locality() {
            Locality::Memory => RecentTags::new(),
            Locality::Near | Locality::Remote => RecentTags::of(&observer.namespace),
        });
        let invalidator =
            Arc::new(Invalidator::new(storage.clone(), recent_tags, observer.clone(), limit));
        let (namespace, fences) = (observer.namespace.clone(), storage.clone());
        let gate = policy.gate.clone().map(|gate| (gate, observer.clone()));
        let strictness = Arc::default();
        let own = InputCache {
            id,
            namespace,
            fences,
            invalidator: invalidator.clone(),
            gate,
            strictness,
        };
        let watched = Arc::downgrade(&storage);
        observer.watch(move || watched.upgrade()?.held());
        let inputs = Arc::new(Inputs::new(own, derives_from, observer.clone())?);
        for input in inputs.caches() {
            input.fences.heirs().add(Arc::downgrade(&storage) as _);
        }
        Ok(Self {
            inputs,
            below: RwLock::default(),
            backings: RwLock::default(),
            tasks: Tasks::new(),
            loads: load::Loads::new(&policy.loads),
            value_tags: ValueTags::new(),
            shortcut: shortcut::through(&storage, &policy),
            links: OnceLock::new(),
            closed: AtomicBool::new(false),
            skips_shortcut: AtomicBool::new(false),
            is_misstacked: AtomicBool::new(false),
            has_layers: AtomicBool::new(false),
            id,
            invalidator,
            observer,
            storage,
            policy,
        })
    }

    pub(crate) fn is_disabled(&self) -> bool {
        self.policy.disabled
    }

    pub(crate) fn stats(&self) -> Stats {
        Stats {
            loads_in_flight: self.loads.flights.len() as u64,
            pending_invalidations: self.invalidator.pending() as u64,
            pending_audits: self.policy.audit.as_ref().map_or(0, Audit::pending),
            pass_age: self.policy.gate.as_ref().and_then(|gate| gate.pass_age()),
            ..self.observer.stats()
        }
    }

    pub(crate) async fn close(&self) -> Result<(), Error> {
        self.closed.store(true, Ordering::SeqCst);
        self.skips_shortcut.store(true, Ordering::SeqCst);
        self.policy.gate.iter().for_each(|gate| gate.shut());
        self.tasks.drain().await;
        let settled = self.invalidator.drain().await;
        self.storage.close().await;
        self.observer.flush().await;
        settled
    }

    /// Whether a call that is made now neither reads nor stores anything.
    fn is_off(&self) -> bool {
        self.is_disabled() || self.is_closed() || Bypass::current() == Some(Bypass::All)
    }

    /// Whether a loading call that is made now goes straight to its loader.
    fn only_loads(&self) -> bool {
        self.is_off() || Bypass::current().is_some()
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

impl<V> Engine<V> {
    pub(crate) fn digest(&self) -> u32 {
        self.policy.digest
    }
}

impl<V> Drop for Engine<V> {
    fn drop(&mut self) {
        self.policy.gate.iter().for_each(|gate| gate.shut());
        self.invalidator.outlive_cache();
    }
}
