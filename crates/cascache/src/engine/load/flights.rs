//! Loads in progress, and who may share them.

use std::{
    collections::HashMap,
    hash::BuildHasher,
    sync::{
        Arc,
        atomic::{AtomicU32, AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use cascache_core::{Error, Stamp};
use foldhash::fast::RandomState;
use parking_lot::Mutex;
use tokio::{
    sync::SetOnce,
    time::{Instant, timeout_at},
};

use crate::engine::Answer;

const SHARDS: usize = 32;
const LANDING_COUNTERS: usize = 4096;

/// An empty shard gives back room past this many keys.
const IDLE_CAPACITY: usize = 64;

/// Keeps deadlines within what an `Instant` can hold.
const MAX_PATIENCE: Duration = Duration::from_secs(365 * 24 * 3600);

/// What makes it safe for a caller to take a load's result.
#[derive(Clone)]
pub(super) enum Basis {
    /// Both saw these fences live, so no invalidation lies between their snapshots.
    Fenced(Stamp),
    /// With no snapshot, only a load that started after the caller arrived will do.
    Unfenced { ticket: u64, tags: Vec<String> },
}

impl Basis {
    fn is_akin(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Fenced(mine), Self::Fenced(theirs)) => mine == theirs,
            (Self::Unfenced { tags: mine, .. }, Self::Unfenced { tags: theirs, .. }) => {
                mine == theirs
            }
            _ => false,
        }
    }

    fn predates(&self, caller: &Self) -> bool {
        matches!((self, caller), (Self::Unfenced { ticket: started, .. }, Self::Unfenced { ticket: arrived, .. })
            if started < arrived)
    }
}

/// How a flight ended.
#[derive(Clone)]
pub(super) enum Landing<V> {
    Loaded(Answer<V>),
    Failed(Error),
    /// There is nothing to share, so waiters look at the cache again.
    Dismissed,
    /// The result is good for its leader alone, and so would the next one be.
    Private,
    /// The leader was dropped, panicked, or is overdue.
    Abandoned,
}

pub(super) struct Flight<V> {
    basis: Basis,
    patience: Duration,
    deadline: Instant,
    landing: SetOnce<Landing<V>>,
}

impl<V: Clone> Flight<V> {
    pub(super) async fn landing(&self) -> Landing<V> {
        let landed = timeout_at(self.deadline, self.landing.wait()).await;
        landed.map_or(Landing::Abandoned, Landing::clone)
    }
}

pub(super) enum Seat<V: Clone> {
    /// The caller loads.
    Lead(Pilot<V>),
    /// The caller takes this flight's result.
    Share(Arc<Flight<V>>),
    /// The flight began too early for the caller, who waits it out and shares the next.
    Queue(Arc<Flight<V>>),
}

type Shard<V> = HashMap<String, Vec<Arc<Flight<V>>>, RandomState>;

/// It holds one flight for each leader that is still running, and nothing else.
pub(super) struct Flights<V> {
    shards: Box<[Mutex<Shard<V>>]>,
    landings: Box<[AtomicU32]>,
    tickets: AtomicU64,
    hasher: RandomState,
    patience: Duration,
}

impl<V: Clone> Flights<V> {
    pub(super) fn new(patience: Duration) -> Self {
        Self {
            shards: (0..SHARDS).map(|_| Mutex::default()).collect(),
            landings: (0..LANDING_COUNTERS).map(|_| AtomicU32::new(0)).collect(),
            tickets: AtomicU64::new(0),
            hasher: RandomState::default(),
            patience,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().len()).sum()
    }

    /// A number greater than any given out before.
    pub(super) fn ticket(&self) -> u64 {
        self.tickets.fetch_add(1, SeqCst)
    }

    /// A count that moves whenever a flight of `key` ends, and at times for other keys.
    pub(super) fn landings(&self, key: &str) -> u32 {
        self.landings[self.slot(key)].load(SeqCst)
    }

    /// Starts a flight, unless `limit` are already running on a like basis.
    pub(super) fn board(self: &Arc<Self>, key: &str, mut basis: Basis, limit: usize) -> Seat<V> {
        let now = Instant::now();
        let mut shard = self.shards[self.slot(key) % SHARDS].lock();
        let (mut running, mut newest, mut patience) = (0, None, self.patience);
        for flight in shard.get(key).into_iter().flatten() {
            if !flight.basis.is_akin(&basis) || flight.landing.initialized() {
                continue;
            }
            if now < flight.deadline {
                running += 1;
                newest = Some(flight);
            } else {
                // A source that is merely slow should not be asked again and again.
                patience = patience.max(2 * flight.patience);
            }
        }
        match newest.filter(|_| running >= limit).cloned() {
            Some(flight) if flight.basis.predates(&basis) => return Seat::Queue(flight),
            Some(flight) => return Seat::Share(flight),
            None => {}
        }
        if let Basis::Unfenced { ticket, .. } = &mut basis {
            *ticket = self.ticket();
        }
        let patience = patience.min(MAX_PATIENCE);
        let flight =
            Arc::new(Flight { basis, patience, deadline: now + patience, landing: SetOnce::new() });
        shard.entry(key.to_owned()).or_default().push(Arc::clone(&flight));
        let mut pilot = Pilot::alone(key);
        pilot.flight = Some((Arc::clone(self), flight));
        Seat::Lead(pilot)
    }

    fn land(&self, key: &str, flight: Arc<Flight<V>>, landing: &Landing<V>) {
        let slot = self.slot(key);
        self.landings[slot].fetch_add(1, SeqCst);
        let mut audience = Vec::new();
        let mut shard = self.shards[slot % SHARDS].lock();
        if let Some(flights) = shard.get_mut(key) {
            flights.retain(|other| !Arc::ptr_eq(other, &flight));
            // The first result under a stamp serves everyone who waits under it.
            if let (Landing::Loaded(_), Basis::Fenced(_)) = (landing, &flight.basis) {
                audience
                    .extend(flights.iter().filter(|it| it.basis.is_akin(&flight.basis)).cloned());
            }
            if flights.is_empty() {
                shard.remove(key);
            }
        }
        if shard.is_empty() {
            shard.shrink_to(IDLE_CAPACITY);
        }
        drop(shard);
        // Nobody can board any more, so an unshared flight needs no copy of the value.
        let own = (Arc::strong_count(&flight) > 1).then_some(flight);
        for flight in own.into_iter().chain(audience) {
            _ = flight.landing.set(landing.clone());
        }
    }

    fn slot(&self, key: &str) -> usize {
        self.hasher.hash_one(key) as usize % LANDING_COUNTERS
    }
}

/// A flight, and the table that lists it.
type Listed<V> = (Arc<Flights<V>>, Arc<Flight<V>>);

/// The duty to load one key. However its holder ends, the waiters are released.
pub(super) struct Pilot<V: Clone> {
    pub(super) key: String,
    /// What the waiters get when this is dropped.
    pub(super) landing: Landing<V>,
    flight: Option<Listed<V>>,
}

impl<V: Clone> Pilot<V> {
    /// A load that nobody can share.
    pub(super) fn alone(key: &str) -> Self {
        Self { key: key.to_owned(), landing: Landing::Abandoned, flight: None }
    }

    /// Releases the waiters, and returns what they were given.
    pub(super) fn land(mut self) -> Landing<V> {
        self.release();
        std::mem::replace(&mut self.landing, Landing::Abandoned)
    }

    /// Sends the waiters back to the cache.
    pub(super) fn dismiss(mut self) {
        self.landing = Landing::Dismissed;
    }

    fn release(&mut self) {
        if let Some((flights, flight)) = self.flight.take() {
            flights.land(&self.key, flight, &self.landing);
        }
    }
}

impl<V: Clone> Drop for Pilot<V> {
    fn drop(&mut self) {
        self.release();
    }
}
