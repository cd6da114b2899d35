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
    BoxFuture, Error, Fence, Input, KeyKind, Life, Moment, Record, Stamp, StorageKey, Tag,
    WriteOutcome,
};
pub(crate) use frames::Frames;
use heirs::{Heir, Heirs};
pub(crate) use shared::Shared;
#[cfg(feature = "quickcache")]
pub(crate) use {memory::Memory, near::Near};

use crate::{stats::Held, target::Erase};

/// One item for each key of a call. Most calls have one key, which then costs no allocation.
pub(crate) type Many<T> = smallvec::SmallVec<[T; 1]>;

/// Collects `items`. `SmallVec`'s own way is slower, and rounds the room up to a power of two.
#[inline]
pub(crate) fn many<T>(mut items: impl ExactSizeIterator<Item = T>) -> Many<T> {
    match items.len() {
        1 => items.next().map_or_else(Many::new, |only| Many::from_buf([only])),
        _ => Many::from_vec(items.collect()),
    }
}

/// What can be cached.
pub(crate) trait Value: Clone + Send + Sync + 'static {}

impl<V: Clone + Send + Sync + 'static> Value for V {}

/// Takes what it wants from the parts of a record. It runs under a lock, so it only copies.
pub(crate) trait See<V, R>: FnOnce(Option<&V>, &Stamp, &Life) -> R {}

impl<V, R, F: FnOnce(Option<&V>, &Stamp, &Life) -> R> See<V, R> for F {}

/// Where a storage keeps what [`Storage::peek`] returns.
#[derive(Clone, Copy, PartialEq, Eq)]
#[cfg_attr(not(feature = "quickcache"), allow(dead_code))]
pub(crate) enum Locality {
    Memory,
    Near,
    /// Nowhere: every read waits for the store.
    Remote,
}

/// What a storage holds under one key.
pub(crate) struct Found<V> {
    /// The key's live fence.
    pub(crate) fence: Option<Fence>,
    /// A record whose fences were all live during the call. It may have expired.
    pub(crate) record: Option<Record<V>>,
    /// The call created the fence.
    pub(crate) created: bool,
    /// The record came from the near cache.
    pub(crate) near: bool,
    /// Nothing could be learnt, so the key is neither served nor filled.
    pub(crate) unknown: bool,
}

impl<V> Found<V> {
    pub(crate) fn vacant(fence: Option<Fence>) -> Self {
        Self { fence, record: None, created: false, near: false, unknown: false }
    }

    pub(crate) fn unknown() -> Self {
        Self { unknown: true, ..Self::vacant(None) }
    }

    pub(crate) fn holding(record: Record<V>) -> Self {
        Self { fence: Some(record.stamp.fence()), record: Some(record), ..Self::vacant(None) }
    }
}

/// The fences of some keys and tags, created where there were none.
pub(crate) struct Snapshot<V> {
    pub(crate) found: Many<Found<V>>,
    pub(crate) tags: Vec<Tag>,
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

/// The fences of a storage, whatever its values are. Keys are of its namespace, and distinct.
pub(crate) trait Fences: Erase + Heir {
    /// Whether other processes see them.
    fn are_shared(&self) -> bool;

    /// Whether the fence of this entry or tag is known to be live, without asking a store.
    fn proves(&self, kind: KeyKind, name: &str, fence: Fence) -> bool;

    /// Asks whether each fence is live.
    fn check<'a>(
        &'a self,
        fences: &'a [(StorageKey, Fence)],
    ) -> BoxFuture<'a, Result<Vec<bool>, Error>>;

    /// How long a fence with no value lasts, if fences end with time.
    fn reservation_ttl(&self) -> Option<Duration> {
        None
    }

    /// Makes the fences last `ttl` from now, if they end with time.
    fn extend<'a>(
        &'a self,
        _fences: &'a [(StorageKey, Fence)],
        _ttl: Duration,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async { Ok(()) })
    }

    /// Drops any near copies under this entry or tag, since they have turned out to be of no use.
    fn drop_copies(&self, _kind: KeyKind, _name: &str) {}

    /// Who is told of its invalidations.
    fn heirs(&self) -> &Heirs;

    /// What it holds in process memory.
    fn held(&self) -> Option<Held> {
        None
    }
}

/// The tags of `stamp` that its storage checks.
fn own_checks(stamp: &Stamp) -> &[Tag] {
    if stamp.inputs().is_empty() { stamp.tags() } else { &[] }
}

/// Keys are valid and distinct, and results follow their order.
pub(crate) trait Storage<V>: Fences {
    fn locality(&self) -> Locality;

    /// Shows `see` a record that can be proven current without waiting.
    fn peek<R>(&self, _key: &str, _now: Moment, _see: impl See<V, R>) -> Option<R>
    where
        Self: Sized,
    {
        None
    }

    /// Whether all these inputs are tags of its own that are live. It may be asked inside a `peek`.
    fn are_live_tags(&self, _inputs: &[Input]) -> bool {
        false
    }

    /// Reads the keys, and removes what is unusable. `tags`, which are sorted and distinct, are those
    /// that the records are expected to carry: a store is asked for them in the same round trip.
    fn read<'a>(
        &'a self,
        keys: &'a [&'a str],
        tags: &'a [String],
    ) -> BoxFuture<'a, Result<Many<Found<V>>, Error>>;

    /// Reads the keys, and creates the fences that they and the tags lack.
    fn reserve<'a>(
        &'a self,
        keys: &'a [&'a str],
        tags: &'a [String],
    ) -> BoxFuture<'a, Result<Snapshot<V>, Error>>;

    /// Stores the fills whose stamps are current. With `as_set` they may form a batch entry.
    fn write<'a>(
        &'a self,
        fills: &'a [Fill<'a, V>],
        as_set: bool,
    ) -> BoxFuture<'a, Result<Written, Error>>;

    /// Drops what the keys hold, without waiting for other replicas' near caches.
    fn remove<'a>(&'a self, keys: &'a [&'a str]) -> BoxFuture<'a, Result<(), Error>>;

    /// Whether this replica is the first, within `ttl`, to ask to load under each fence.
    fn claim<'a>(
        &'a self,
        fences: &'a [Fence],
        _ttl: Duration,
    ) -> BoxFuture<'a, Result<Vec<bool>, Error>> {
        Box::pin(async { Ok(vec![true; fences.len()]) })
    }

    /// Gives up claims.
    fn release<'a>(&'a self, _fences: &'a [Fence]) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async { Ok(()) })
    }

    /// Ends any background work.
    fn close(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }
}
