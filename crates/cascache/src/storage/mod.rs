//! The seam under the engine: records under fences, wherever they are kept.
//!
//! A storage proves that the fences of a record's key and tags are live. Whether it is young
//! enough, and what to do if not, is the engine's business. So are inputs, which may be in other
//! storages; the tags of a record that has inputs are left to be checked in the same round trip.

mod batch;
mod checked;
#[cfg(feature = "quickcache")]
mod confirmed;
#[cfg(feature = "quickcache")]
mod copies;
mod frames;
mod heirs;
mod look;
#[cfg(feature = "quickcache")]
mod memory;
#[cfg(feature = "quickcache")]
mod near;
mod shared;
mod singles;

use std::time::Duration;

pub(crate) use batch::BatchPolicy;
pub use batch::{ReadSeeding, WriteSeeding};
use cascache_core::{
    BoxFuture, Error, Fence, KeyKind, Life, Moment, Namespace, Record, Stamp, StorageKey, Tag,
    WriteOutcome,
};
pub(crate) use frames::Frames;
use futures_util::future::{Either, Ready};
use heirs::Heirs;
pub(crate) use look::{Age, Found, Look};
pub(crate) use shared::Shared;
#[cfg(feature = "quickcache")]
pub(crate) use {memory::Memory, near::Near};

use crate::{
    futures::boxed,
    many::{Many, merged},
    stats::Usage,
    target::{Erase, Target},
};

/// A storage's answer. One from memory is ready at once, and costs no allocation.
pub(crate) type Reply<'a, T> = Either<Ready<Result<T, Error>>, BoxFuture<'a, Result<T, Error>>>;

#[inline]
pub(crate) fn later<'a, T, F>(work: impl FnOnce() -> F) -> Reply<'a, T>
where
    F: Future<Output = Result<T, Error>> + Send + 'a,
{
    Either::Right(boxed(work))
}

/// What can be cached.
pub(crate) trait Value: Clone + Send + Sync + 'static {}

impl<V: Clone + Send + Sync + 'static> Value for V {}

/// What [`Storage::peek`] copies out of a record.
#[cfg_attr(not(feature = "quickcache"), allow(dead_code))]
pub(crate) enum Peeked<V> {
    /// Its value, which is within its TTL and has no input left to check.
    Value(V),
    Record(Record<V>),
}

/// A value, or an absence, to store while its stamp is current.
#[derive(Clone)]
pub(crate) struct Fill<'a, V> {
    pub(crate) key: &'a str,
    pub(crate) value: Option<&'a V>,
    pub(crate) stamp: &'a Stamp,
    pub(crate) life: Life,
    pub(crate) cost: Option<u64>,
}

/// What became of some fills.
pub(crate) struct Written {
    /// The batch entry.
    pub(crate) frame: WriteOutcome,
    /// Each fill in order. An error means that it could not be encoded.
    pub(crate) fills: Many<Result<WriteOutcome, Error>>,
}

impl Written {
    /// Spreads these results over the gaps in `decided`.
    pub(crate) fn among(self, decided: Vec<Option<WriteOutcome>>) -> Self {
        Self { fills: merged(decided.into_iter().map(|known| known.map(Ok)), self.fills), ..self }
    }
}

/// The fences of a storage, whatever its values are. Keys are of its namespace, and distinct.
pub(crate) trait Fences: Erase {
    /// Whether other processes see them.
    fn are_shared(&self) -> bool;

    /// Whether the fence of this entry or tag is known to be live, without asking a store.
    fn proves(&self, _kind: KeyKind, _name: &str, _fence: Fence) -> bool {
        false
    }

    /// Asks whether each fence is live.
    fn check<'a>(&'a self, fences: &'a [(StorageKey, Fence)]) -> Reply<'a, Vec<bool>>;

    /// The store that has them, unless they are in memory.
    fn remote(&self) -> Option<&dyn Remote> {
        None
    }

    /// Drops any near copies under this entry or tag, since they have turned out to be of no use.
    fn drop_copies(&self, _kind: KeyKind, _name: &str) {}

    /// Who is told of its invalidations.
    fn heirs(&self) -> &Heirs;

    /// The target has been invalidated in `namespace`, a cache that this one derives from.
    fn note_ended_inputs(&self, _namespace: &Namespace, _target: &Target<'_>) {}

    /// What it holds in process memory.
    fn usage(&self) -> Option<Usage> {
        None
    }
}

/// What only a store needs: its fences end with time, and other replicas load under them too.
pub(crate) trait Remote: Sync {
    fn warning(&self) -> Option<&'static str>;

    /// How long a fence with no value lasts.
    fn reservation_ttl(&self) -> Duration;

    /// Makes the fences last `ttl` from now.
    fn extend<'a>(&'a self, fences: &'a [(StorageKey, Fence)], ttl: Duration) -> Reply<'a, ()>;

    /// Whether this replica is the first, within `ttl`, to ask to load under each fence.
    fn claim<'a>(&'a self, fences: &'a [Fence], ttl: Duration) -> Reply<'a, Vec<bool>>;

    /// Gives up claims.
    fn release<'a>(&'a self, fences: &'a [Fence]) -> Reply<'a, ()>;
}

/// The tags of `stamp` that its storage checks.
fn own_checks(stamp: &Stamp) -> &[Tag] {
    if stamp.inputs().is_empty() { stamp.tags() } else { &[] }
}

/// Keys are valid and distinct, and results follow their order.
pub(crate) trait Storage<V>: Fences {
    /// Whether [`peek`](Self::peek) can ever find a record.
    fn peeks(&self) -> bool;

    /// The record of `key`, if it can be proven current without waiting. Only the value is copied if
    /// the record is a plain hit and its tags are `enough`, which runs under a lock.
    fn peek(&self, _key: &str, _now: Moment, _enough: impl Fn(&[Tag]) -> bool) -> Option<Peeked<V>>
    where
        Self: Sized,
    {
        None
    }

    /// Reads the keys, and removes what is unusable. A store is asked for the tags in the same round trip.
    fn look<'a>(&'a self, look: &'a mut Look<'_, V>) -> Reply<'a, ()>;

    /// Stores the fills whose stamps are current. `batch` is the number of keys that their call
    /// named, if it was a batch.
    fn write<'a>(&'a self, fills: &'a [Fill<'a, V>], batch: Option<usize>) -> Reply<'a, Written>;

    /// Drops what the keys hold, without waiting for other replicas' near caches.
    fn remove<'a>(&'a self, keys: &'a [&'a str]) -> Reply<'a, ()>;

    /// Ends any background work.
    fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }
}
