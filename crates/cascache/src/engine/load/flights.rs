//! Loads in progress, and who may share them. A flight is one leader's load of one key.

use std::{
    collections::HashMap,
    hash::BuildHasher,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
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

use super::shortcuts::FillCounts;
use crate::engine::Answer;

const SHARDS: usize = 32;

/// An empty shard gives back room past this many keys.
const IDLE_CAPACITY: usize = 64;

/// Keeps deadlines within what an `Instant` can hold.
const MAX_PATIENCE: Duration = Duration::from_secs(365 * 24 * 3600);

/// What a flight's callers have in common.
#[derive(PartialEq)]
pub(super) enum Basis {
    /// All saw these fences live, so no invalidation lies between their snapshots.
    Fenced(Stamp),
    /// They have no snapshot, and name these tags.
    Unfenced(Vec<String>),
}

/// How a flight ended.
#[derive(Clone)]
pub(super) enum Outcome<V> {
    Loaded(Arc<Answer<V>>),
    Failed(Error),
    /// There is nothing to share, so waiters look at the cache again.
    Dismissed,
    /// The leader was dropped, panicked, or is overdue.
    Abandoned,
}

struct Flight<V> {
    basis: Basis,
    ticket: u64,
    patience: Duration,
    deadline: Instant,
    outcome: SetOnce<Outcome<V>>,
}

pub(super) enum Role<V: Clone> {
    Lead(Leader<V>),
    Wait(Waiter<V>),
}

type Shard<V> = HashMap<String, Vec<Arc<Flight<V>>>, RandomState>;

/// It holds one flight for each leader that is still running, and nothing else.
pub(crate) struct Flights<V> {
    pub(super) fills: FillCounts,
    shards: Box<[Mutex<Shard<V>>]>,
    tickets: AtomicU64,
    hasher: RandomState,
    patience: Duration,
}

impl<V> Flights<V> {
    pub(super) fn new(patience: Duration) -> Self {
        let shards = (0..SHARDS).map(|_| Mutex::default()).collect();
        let (tickets, hasher) = Default::default();
        Self { fills: FillCounts::new(), shards, tickets, hasher, patience }
    }

    pub(crate) fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().len()).sum()
    }

    /// A number greater than any given out before.
    pub(super) fn ticket(&self) -> u64 {
        self.tickets.fetch_add(1, SeqCst)
    }

    fn shard(&self, key: &str) -> &Mutex<Shard<V>> {
        &self.shards[self.hasher.hash_one(key) as usize % SHARDS]
    }
}

impl<V: Clone> Flights<V> {
    /// Starts a flight, unless `limit` are already running on the same basis.
    pub(super) fn join(
        self: &Arc<Self>,
        key: &str,
        basis: Basis,
        arrival: Option<u64>,
        limit: usize,
    ) -> Role<V> {
        let (now, mut shard) = (Instant::now(), self.shard(key).lock());
        let (mut running, mut newest, mut patience) = (0, None, self.patience);
        let is_open = |it: &&Arc<Flight<V>>| it.basis == basis && !it.outcome.initialized();
        for flight in shard.get(key).into_iter().flatten().filter(is_open) {
            if now < flight.deadline {
                (running, newest) = (running + 1, Some(flight));
            } else {
                // A source that is merely slow should not be asked again and again.
                patience = patience.max(2 * flight.patience);
            }
        }
        if let Some(flight) = newest.filter(|_| running >= limit) {
            return Role::Wait(Waiter { flight: Arc::clone(flight), arrival });
        }
        let (ticket, patience) = (self.ticket(), patience.min(MAX_PATIENCE));
        let (deadline, outcome) = (now + patience, SetOnce::new());
        let flight = Arc::new(Flight { basis, ticket, patience, deadline, outcome });
        shard.entry(key.to_owned()).or_default().push(Arc::clone(&flight));
        let mut leader = Leader::alone(key);
        leader.flight = Some((Arc::clone(self), flight));
        Role::Lead(leader)
    }

    fn end(&self, key: &str, flight: Arc<Flight<V>>, outcome: &Outcome<V>) {
        self.fills.advance(key);
        let (mut shard, mut ended) = (self.shard(key).lock(), Vec::new());
        if let Some(flights) = shard.get_mut(key) {
            flights.retain(|other| !Arc::ptr_eq(other, &flight));
            // The first result under a stamp serves everyone who waits under it.
            if let (Outcome::Loaded(answer), Basis::Fenced(_)) = (outcome, &flight.basis)
                && !answer.private
            {
                ended.extend(flights.iter().filter(|it| it.basis == flight.basis).cloned());
            }
            if flights.is_empty() {
                shard.remove(key);
            }
        }
        if shard.is_empty() {
            shard.shrink_to(IDLE_CAPACITY);
        }
        drop(shard);
        for flight in ended.into_iter().chain([flight]) {
            _ = flight.outcome.set(outcome.clone());
        }
    }
}

/// The duty to load one key. Its flight ends when it is dropped, however that happens.
pub(super) struct Leader<V: Clone> {
    key: String,
    outcome: Outcome<V>,
    flight: Option<(Arc<Flights<V>>, Arc<Flight<V>>)>,
}

impl<V: Clone> Leader<V> {
    /// A load that nobody can share.
    pub(super) fn alone(key: &str) -> Self {
        Self { key: key.to_owned(), outcome: Outcome::Abandoned, flight: None }
    }

    pub(super) fn key(&self) -> &str {
        &self.key
    }

    /// Decides what the waiters get.
    pub(super) fn resolve(&mut self, outcome: Outcome<V>) {
        self.outcome = outcome;
    }

    pub(super) fn dismiss(mut self) {
        self.resolve(Outcome::Dismissed);
    }
}

impl<V: Clone> Drop for Leader<V> {
    fn drop(&mut self) {
        if let Some((flights, flight)) = self.flight.take() {
            flights.end(&self.key, flight, &self.outcome);
        }
    }
}

pub(super) struct Waiter<V> {
    flight: Arc<Flight<V>>,
    arrival: Option<u64>,
}

impl<V: Clone> Waiter<V> {
    pub(super) async fn outcome(&self) -> Outcome<V> {
        let ended = timeout_at(self.flight.deadline, self.flight.outcome.wait()).await;
        ended.map_or(Outcome::Abandoned, Outcome::clone)
    }

    /// With no snapshot, only a load that started after the caller arrived will do.
    pub(super) fn may_share(&self) -> bool {
        self.arrival.is_none_or(|arrival| arrival < self.flight.ticket)
    }
}
