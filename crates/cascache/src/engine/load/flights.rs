//! Loads in progress, and who may share them. A flight is one leader's load of one key.

use std::{
    collections::{HashMap, hash_map::Entry},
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

use super::{failure::Failure, guesses::FillCounts};
use crate::{
    engine::{
        Answer,
        inherited::Proof,
        waits::{Node, Wait},
    },
    many::Many,
};

const SHARDS: usize = 32;

/// An empty shard gives back room past this many keys.
const IDLE_CAPACITY: usize = 64;

/// Keeps deadlines within what an `Instant` can hold.
const MAX_PATIENCE: Duration = Duration::from_secs(365 * 24 * 3600);

/// Orders the arrivals of callers and the starts of loads, within one cache.
pub(super) type Tick = u64;

/// When a call first missed.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    pub(super) tick: Tick,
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
pub(super) enum Outcome<V> {
    /// The loader's result, and when its load began.
    Ended(Result<Answer<V>, Failure>, Tick),
    /// There is nothing to share, so waiters look at the cache again.
    Dismissed,
    /// The leader was dropped, panicked, or is overdue.
    Abandoned,
}

/// Where waiters find the outcome.
type Mailbox<V> = Arc<SetOnce<Arc<Outcome<V>>>>;

/// The leader's end of a mailbox. If it is dropped with nothing sent, the waiters take over.
struct Sender<V>(Mailbox<V>);

impl<V> Drop for Sender<V> {
    fn drop(&mut self) {
        _ = self.0.set(Arc::new(Outcome::Abandoned));
    }
}

struct Flight<V> {
    key: Arc<str>,
    basis: Basis,
    /// Its leader's job.
    node: Node,
    /// When the caller arrived that has waited longest.
    arrival: Instant,
    patience: Duration,
    deadline: Instant,
    /// It takes waiters until another flight's result has served them.
    is_open: bool,
    /// Made for the first waiter. Most flights have none.
    mailbox: Option<Sender<V>>,
}

pub(super) enum Role<V> {
    Lead(Leader<V>),
    Wait(Waiter<V>),
}

/// By the hash of their key.
type Shard<V> = HashMap<u64, Many<Flight<V>>, RandomState>;

/// It holds one flight for each leader that is still running, and nothing else.
pub(crate) struct Flights<V> {
    pub(super) fills: FillCounts,
    shards: Box<[Mutex<Shard<V>>]>,
    ticks: AtomicU64,
    patience: Duration,
}

impl<V> Flights<V> {
    pub(super) fn new(patience: Duration) -> Self {
        let shards = (0..SHARDS).map(|_| Mutex::default()).collect();
        let patience = patience.min(MAX_PATIENCE);
        Self { fills: FillCounts::new(), shards, ticks: AtomicU64::new(0), patience }
    }

    pub(crate) fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().len()).sum()
    }

    /// A number greater than any given out before.
    pub(super) fn tick(&self) -> Tick {
        self.ticks.fetch_add(1, SeqCst)
    }

    pub(super) fn arrive(&self) -> Arrival {
        Arrival { tick: self.tick(), at: Instant::now() }
    }

    fn shard(&self, hash: u64) -> &Mutex<Shard<V>> {
        &self.shards[hash as usize % SHARDS]
    }

    /// Starts a flight of the job `node`, unless `limit` are already running on the same basis. A
    /// caller inside the load `outer` does not wait for a flight that is waiting for that load.
    pub(super) fn join(
        self: &Arc<Self>,
        key: &str,
        basis: Basis,
        limit: usize,
        (arrival, now): (Instant, Instant),
        (node, outer): (Node, Option<Node>),
    ) -> Role<V> {
        let (hash, mut patience) = (self.fills.hash(key), self.patience);
        let mut shard = self.shard(hash).lock();
        let (listed, mut overtakes) = (shard.entry(hash).or_default(), false);
        if !listed.is_empty() {
            let is_open = |it: &Flight<V>| *it.key == *key && it.basis == basis && it.is_open;
            let is_running = |flight: &Flight<V>| is_open(flight) && now < flight.deadline;
            overtakes = listed.iter().filter(|flight| is_running(flight)).count() >= limit;
            for flight in listed.iter_mut().rev().filter(|flight| overtakes && is_running(flight)) {
                let wait = outer.map(|outer| outer.try_wait_for(flight.node));
                if !matches!(wait, Some(None)) {
                    flight.arrival = arrival.min(flight.arrival);
                    let mailbox =
                        flight.mailbox.get_or_insert_with(|| Sender(Arc::default())).0.clone();
                    return Role::Wait(Waiter(mailbox, flight.deadline, wait.flatten()));
                }
            }
            // A source that is merely slow should not be asked again and again.
            let overdue = listed.iter().filter(|it| is_open(it) && now >= it.deadline);
            patience = overdue.map(|it| MAX_PATIENCE.min(2 * it.patience)).fold(patience, Ord::max);
        }
        let leader =
            Leader { listed: Some((Arc::clone(self), hash)), overtakes, ..Leader::alone(key) };
        let (key, deadline, is_open, mailbox) = (leader.key.clone(), now + patience, true, None);
        listed.push(Flight { key, basis, node, arrival, patience, deadline, is_open, mailbox });
        Role::Lead(leader)
    }
}

/// The duty to load one key. Whoever holds it must [`end`](Self::end) it.
pub(super) struct Leader<V> {
    pub(super) key: Arc<str>,
    /// When its loader was called.
    pub(super) began: Tick,
    /// It leads only because waiting for a running flight would have deadlocked.
    pub(super) overtakes: bool,
    /// The table that lists its flight, and the key's hash.
    listed: Option<(Arc<Flights<V>>, u64)>,
}

impl<V> Leader<V> {
    /// A load that nobody can share.
    pub(super) fn alone(key: &str) -> Self {
        Self { key: key.into(), began: 0, overtakes: false, listed: None }
    }

    pub(super) fn is_alone(&self) -> bool {
        self.listed.is_none()
    }

    /// When the caller arrived that has waited longest for this key.
    pub(super) fn first_arrival(&self) -> Option<Instant> {
        let (flights, hash) = self.listed.as_ref()?;
        let shard = flights.shard(*hash).lock();
        Some(shard.get(hash)?.iter().find(|flight| self.leads(flight))?.arrival)
    }

    /// Ends the flight, and returns how many callers it had. `outcome` is called only if some may wait.
    pub(super) fn end(self, outcome: impl FnOnce(Tick) -> Outcome<V>) -> usize {
        let Some((flights, hash)) = &self.listed else { return 1 };
        flights.fills.advance(*hash);
        let mut shard = flights.shard(*hash).lock();
        let Entry::Occupied(mut listed) = shard.entry(*hash) else { return 1 };
        let Some(at) = listed.get().iter().position(|flight| self.leads(flight)) else { return 1 };
        let Flight { mailbox, basis, .. } = listed.get_mut().remove(at);
        let was_last = listed.get().is_empty() && listed.remove().is_empty();
        if shard.is_empty() && shard.capacity() > 2 * IDLE_CAPACITY {
            shard.shrink_to(IDLE_CAPACITY);
        }
        drop(shard);
        if was_last && mailbox.is_none() {
            return 1;
        }
        let callers = mailbox.as_ref().map_or(1, |it| Arc::strong_count(&it.0));
        let (outcome, mut mailboxes) = (Arc::new(outcome(self.began)), Vec::from_iter(mailbox));
        // The first result under a stamp serves everyone who waits under it.
        if matches!(*outcome, Outcome::Ended(Ok(Answer { proof: Proof::Fenced(_), .. }), _)) {
            for other in flights.shard(*hash).lock().get_mut(hash).into_iter().flatten() {
                if other.key == self.key && other.basis == basis {
                    other.is_open = false;
                    mailboxes.extend(other.mailbox.take());
                }
            }
        }
        mailboxes.iter().for_each(|mailbox| _ = mailbox.0.set(Arc::clone(&outcome)));
        callers
    }

    fn leads(&self, flight: &Flight<V>) -> bool {
        Arc::ptr_eq(&flight.key, &self.key)
    }
}

/// Its flight's mailbox and deadline, and its own place among the waits.
pub(super) struct Waiter<V>(Mailbox<V>, Instant, Option<Wait>);

impl<V> Waiter<V> {
    /// A waiter for a load that failed before it arrived.
    pub(super) fn after(failure: Failure) -> Self {
        let outcome = Arc::new(Outcome::Ended(Err(failure), 0));
        Self(Arc::new(SetOnce::new_with(Some(outcome))), Instant::now(), None)
    }

    pub(super) async fn outcome(self) -> Arc<Outcome<V>> {
        let Self(mailbox, deadline, _wait) = self;
        let ended = timeout_at(deadline, mailbox.wait()).await;
        ended.map_or_else(|_| Arc::new(Outcome::Abandoned), Arc::clone)
    }
}
