//! The contract that lets a near cache answer without a round trip.
//!
//! For each namespace a backend holds an epoch, a capped log of invalidations, and each member's
//! acknowledged position and lease expiry. The cache runs the protocol; the backend only has to
//! make each call of [`Leases`] one atomic step.

use std::{fmt, sync::Arc, time::Duration};

use bytes::Bytes;

use crate::{BoxFuture, Error, Fence, Namespace};

/// Names one near cache for as long as it runs.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct MemberId(u64);

impl MemberId {
    /// A new random id.
    pub fn mint() -> Result<Self, Error> {
        Fence::mint().map(|random| Self(u128::from_ne_bytes(*random.as_bytes()) as u64))
    }

    /// The id with this number.
    pub const fn from_u64(id: u64) -> Self {
        Self(id)
    }

    /// The number to store.
    pub const fn as_u64(self) -> u64 {
        self.0
    }
}

impl fmt::Display for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl fmt::Debug for MemberId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "MemberId({self})")
    }
}

/// A place in the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    /// Names one unbroken history of the log. Like any fence it never repeats.
    pub epoch: Fence,
    /// How many entries have been appended in this epoch.
    pub sequence: u64,
}

/// The answer to [`Leases::renew`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Renewal {
    /// The end of the log.
    pub head: Position,
    /// Every entry after the reported position, oldest first. `None` if that position is of
    /// another epoch or the log no longer reaches back to it.
    pub entries: Option<Vec<Bytes>>,
}

impl Renewal {
    /// The log up to `head`.
    pub fn new(head: Position, entries: Option<Vec<Bytes>>) -> Self {
        Self { head, entries }
    }
}

/// A member whose lease has not run out.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Holder {
    /// Who holds the lease.
    pub member: MemberId,
    /// The last sequence of this epoch that it has reported as applied, or 0.
    pub applied: u64,
    /// How long its lease still runs, rounded up.
    pub remaining: Duration,
}

impl Holder {
    /// A member with its progress and its lease.
    pub fn new(member: MemberId, applied: u64, remaining: Duration) -> Self {
        Self { member, applied, remaining }
    }
}

/// Who holds a lease at one moment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Roster {
    /// The end of the log.
    pub head: Position,
    /// Every member whose lease has not run out.
    pub holders: Vec<Holder>,
    /// What is left of the epoch's first lease length, rounded up. Until then, members of an
    /// earlier epoch may hold leases that nobody remembers.
    pub quiet: Duration,
}

impl Roster {
    /// The holders when the log ended at `head`.
    pub fn new(head: Position, holders: Vec<Holder>, quiet: Duration) -> Self {
        Self { head, holders, quiet }
    }
}

/// News that saves a poll. Signals may be lost, late or repeated, but must be true.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Signal {
    /// The log grew.
    Appended {
        /// Where the entry stands.
        at: Position,
        /// The entry.
        entry: Bytes,
    },
    /// A member reported that it has applied more of the log.
    Acknowledged {
        /// Who reported.
        member: MemberId,
        /// How far it has got.
        applied: Position,
    },
    /// Something else changed, or signals may have been lost: ask again.
    Changed,
}

/// Receives [`Signal`]s. It returns at once.
pub type Listener = Arc<dyn Fn(Signal) + Send + Sync>;

/// Leases and an invalidation log for each namespace.
///
/// - Each call is one atomic, linearizable step with a deadline.
/// - State that is missing, or may have been rolled back, is replaced by a new epoch.
/// - While leases of another length may be running, calls fail with a `Config` error.
/// - The log and the member list are bounded. A full list refuses new members.
///
/// A renewal that reports progress signals it to every watcher, so what an invalidation costs grows
/// with the square of the members. To make that linear, implement the three provided methods.
pub trait Leases: Send + Sync + 'static {
    /// How long a lease lasts. Every user of a namespace must agree on it.
    fn length(&self) -> Duration;

    /// Records that `member` has applied the log up to `applied`, makes its lease last one
    /// length from now, and returns the rest of the log.
    fn renew<'a>(
        &'a self,
        namespace: &'a Namespace,
        member: MemberId,
        applied: Option<Position>,
    ) -> BoxFuture<'a, Result<Renewal, Error>>;

    /// Adds an opaque `entry` of up to 64 KiB to the log, and returns the roster at that moment.
    fn append<'a>(
        &'a self,
        namespace: &'a Namespace,
        entry: Bytes,
    ) -> BoxFuture<'a, Result<Roster, Error>>;

    /// The roster now.
    fn roster<'a>(&'a self, namespace: &'a Namespace) -> BoxFuture<'a, Result<Roster, Error>>;

    /// Ends the lease of a member that has already stopped relying on it.
    fn resign<'a>(
        &'a self,
        namespace: &'a Namespace,
        member: MemberId,
    ) -> BoxFuture<'a, Result<(), Error>>;

    /// Passes the namespace's signals to `listener` until the future is dropped.
    ///
    /// It rides out disconnects on its own. A backend that cannot push returns at once: members
    /// then learn of entries when they next renew, and writers poll.
    fn watch<'a>(&'a self, namespace: &'a Namespace, listener: Listener) -> BoxFuture<'a, ()>;

    /// Like [`watch`](Self::watch), and also passes on what is
    /// [acknowledged](Self::acknowledge) to `writer`.
    fn watch_as<'a>(
        &'a self,
        namespace: &'a Namespace,
        writer: MemberId,
        listener: Listener,
    ) -> BoxFuture<'a, ()> {
        let _ = writer;
        self.watch(namespace, listener)
    }

    /// Signals to `writer` alone that `member` has applied the log up to `applied`. It records
    /// nothing and extends no lease.
    ///
    /// Returns whether `writer` was [watching](Self::watch_as). If not, the member renews at once.
    fn acknowledge<'a>(
        &'a self,
        namespace: &'a Namespace,
        member: MemberId,
        applied: Position,
        writer: MemberId,
    ) -> BoxFuture<'a, Result<bool, Error>> {
        let _ = (namespace, member, applied, writer);
        Box::pin(async { Ok(false) })
    }

    /// Like [`renew`](Self::renew), for a member whose writers have all been told: it need signal
    /// no acknowledgement.
    fn renew_silently<'a>(
        &'a self,
        namespace: &'a Namespace,
        member: MemberId,
        applied: Option<Position>,
    ) -> BoxFuture<'a, Result<Renewal, Error>> {
        self.renew(namespace, member, applied)
    }
}
