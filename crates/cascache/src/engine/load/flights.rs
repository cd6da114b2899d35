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

use cascache_core::Stamp;
use foldhash::fast::RandomState;
use parking_lot::Mutex;
use tokio::{
    sync::SetOnce,
    time::{Instant, timeout_at},
};

use super::{guesses::FillCounts, state::Failure};
use crate::{
    engine::{
        Answer,
        inherited::Proof,
        waits::{Node, Wait},
    },
    storage::Many,
};

const SHARDS: usize = 32;

/// An empty shard gives back room past this many keys.
const IDLE_CAPACITY: usize = 64;

/// Keeps deadlines within what an `Instant` can hold.
const MAX_PATIENCE: Duration = Duration::from_secs(365 * 24 * 3600);

/// Orders the arrivals of callers and the starts of loads, within one cache.
pub(super) type Ticket = u64;

/// When a call first missed.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    pub(super) ticket: Ticket,
    pub(super) at: Instant,
}

/// What a flight's callers have in common.
#[derive(PartialEq)]
pub(super) enum Basis {
    /// All saw these fences live, so no invalidation lies between their snapshots.
    Fenced(Stamp),
    /// They have no snapshot, and name these tags.
    Unfenced(Vec<String>),
    /// Their passes failed too, so no read inside the load is a hit.
    Behind(Vec<String>),
}

/// How a flight ended.
#[derive(Clone)]
pub(super) enum Outcome<V> {
    Ended(Arc<Ended<V>>),
    /// There is nothing to share, so waiters look at the cache again.
    Dismissed,
    /// The leader was dropped, panicked, or is overdue.
    Abandoned,
}

/// What a loader gave for one key.
#[derive(Clone)]
pub(super) struct Ended<V> {
    pub(super) result: Result<Answer<V>, Failure>,
    pub(super) began: Ticket,
}

impl<V> Ended<V> {
    pub(super) fn proof(&self) -> &Proof {
        self.result.as_ref().map_or_else(|failure| &failure.proof, |answer| &answer.proof)
    }
}

struct Flight<V> {
    basis: Basis,
    /// Its leader's job.
    node: Node,
    first_arrival: Mutex<Instant>,
    patience: Duration,
    deadline: Instant,
    outcome: SetOnce<Outcome<V>>,
}

pub(super) enum Role<V: Clone> {
    Lead(Leader<V>),
    Wait(Waiter<V>),
}

type Shard<V> = HashMap<Arc<str>, Many<Arc<Flight<V>>>, RandomState>;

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
    pub(super) fn ticket(&self) -> Ticket {
        self.tickets.fetch_add(1, SeqCst)
    }

    pub(super) fn arrive(&self) -> Arrival {
        Arrival { ticket: self.ticket(), at: Instant::now() }
    }

    fn shard(&self, key: &str) -> &Mutex<Shard<V>> {
        &self.shards[self.hasher.hash_one(key) as usize % SHARDS]
    }
}

impl<V: Clone> Flights<V> {
    /// Starts a flight of the job `node`, unless `limit` are already running on the same basis. A
    /// caller inside the load `outer` does not wait for a flight that is waiting for that load.
    pub(super) fn join(
        self: &Arc<Self>,
        key: &str,
        basis: Basis,
        limit: usize,
        arrival: Arrival,
        (node, outer): (Node, Option<Node>),
    ) -> Role<V> {
        let (now, mut shard) = (Instant::now(), self.shard(key).lock());
        let is_open = |it: &&Arc<Flight<V>>| it.basis == basis && !it.outcome.initialized();
        let listed = shard.get(key).map_or(&[][..], Many::as_slice);
        let open = || listed.iter().filter(is_open);
        let running = || open().filter(|flight| now < flight.deadline);
        let is_full = running().count() >= limit;
        for flight in running().rev().filter(|_| is_full) {
            let wait = outer.map(|outer| outer.try_wait_for(flight.node));
            if !matches!(wait, Some(None)) {
                let mut first_arrival = flight.first_arrival.lock();
                *first_arrival = arrival.at.min(*first_arrival);
                return Role::Wait(Waiter { flight: Arc::clone(flight), _wait: wait.flatten() });
            }
        }
        // A source that is merely slow should not be asked again and again.
        let overdue = open().filter(|flight| now >= flight.deadline);
        let patience = overdue.map(|flight| 2 * flight.patience).fold(self.patience, Ord::max);
        let patience = patience.min(MAX_PATIENCE);
        let (first_arrival, outcome) = (Mutex::new(arrival.at), SetOnce::new());
        let deadline = now + patience;
        let flight = Arc::new(Flight { basis, node, first_arrival, patience, deadline, outcome });
        let mut leader = Leader::alone(key);
        shard.entry(Arc::clone(&leader.key)).or_default().push(Arc::clone(&flight));
        (leader.flight, leader.overtakes) = (Some((Arc::clone(self), flight)), is_full);
        Role::Lead(leader)
    }

    fn end(&self, key: &str, flight: Arc<Flight<V>>, outcome: Outcome<V>) {
        self.fills.advance(key);
        let (mut shard, mut alike) = (self.shard(key).lock(), Vec::new());
        if let Some((key, mut others)) = shard.remove_entry(key).filter(|(_, all)| all.len() > 1) {
            others.retain(|other| !Arc::ptr_eq(other, &flight));
            // The first result under a stamp serves everyone who waits under it.
            if let Outcome::Ended(result) = &outcome
                && matches!(result.result, Ok(Answer { proof: Proof::Fenced(_), .. }))
            {
                alike.extend(others.iter().filter(|it| it.basis == flight.basis).cloned());
            }
            shard.insert(key, others);
        } else if shard.is_empty() && shard.capacity() > 2 * IDLE_CAPACITY {
            shard.shrink_to(IDLE_CAPACITY);
        }
        drop(shard);
        alike.iter().for_each(|other| _ = other.outcome.set(outcome.clone()));
        // Nobody can join it now, so without a waiter there is nobody to wake.
        if Arc::strong_count(&flight) > 1 {
            _ = flight.outcome.set(outcome);
        }
    }
}

/// The duty to load one key. Its flight ends when it is dropped, however that happens.
pub(super) struct Leader<V: Clone> {
    key: Arc<str>,
    outcome: Outcome<V>,
    overtakes: bool,
    flight: Option<Listed<V>>,
}

/// A flight, and the table that lists it.
type Listed<V> = (Arc<Flights<V>>, Arc<Flight<V>>);

impl<V: Clone> Leader<V> {
    /// A load that nobody can share.
    pub(super) fn alone(key: &str) -> Self {
        Self { key: key.into(), outcome: Outcome::Abandoned, overtakes: false, flight: None }
    }

    pub(super) fn key(&self) -> &Arc<str> {
        &self.key
    }

    pub(super) fn is_alone(&self) -> bool {
        self.flight.is_none()
    }

    /// Whether it leads only because waiting for a running flight would have deadlocked.
    pub(super) fn overtakes(&self) -> bool {
        self.overtakes
    }

    /// When the caller arrived that has waited longest for this key.
    pub(super) fn first_arrival(&self) -> Option<Instant> {
        self.flight.as_ref().map(|(_, flight)| *flight.first_arrival.lock())
    }

    /// The leader and its waiters. Each holds the flight, and so does the table.
    pub(super) fn callers(&self) -> usize {
        self.flight.as_ref().map_or(1, |(_, flight)| Arc::strong_count(flight) - 1)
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
            flights.end(
                &self.key,
                flight,
                std::mem::replace(&mut self.outcome, Outcome::Abandoned),
            );
        }
    }
}

pub(super) struct Waiter<V> {
    flight: Arc<Flight<V>>,
    _wait: Option<Wait>,
}

impl<V: Clone> Waiter<V> {
    /// A waiter for a load that failed before it arrived.
    pub(super) fn after(failure: Failure) -> Self {
        let ended = Outcome::Ended(Arc::new(Ended { result: Err(failure), began: 0 }));
        let flight = Flight {
            basis: Basis::Unfenced(Vec::new()),
            node: Node::new(),
            first_arrival: Mutex::new(Instant::now()),
            patience: Duration::ZERO,
            deadline: Instant::now(),
            outcome: SetOnce::new_with(Some(ended)),
        };
        Self { flight: Arc::new(flight), _wait: None }
    }

    pub(super) async fn outcome(self) -> Outcome<V> {
        let ended = timeout_at(self.flight.deadline, self.flight.outcome.wait()).await;
        ended.map_or(Outcome::Abandoned, Outcome::clone)
    }
}
