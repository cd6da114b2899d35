//! What calls return besides values.

use std::{collections::HashMap, hash::Hash, sync::Arc};

use cascache_core::{Error, Fence, Stamp, Timestamp, WriteOutcome, event::Unfit};

/// Lets the cache tell whether a key has been invalidated since a given moment.
///
/// Take it with [`Cache::snapshot_version`](crate::Cache::snapshot_version) **before** you run your
/// query. It records the fences of the key and its tags, and a write under it succeeds only while
/// all of those still exist.
#[derive(Clone, Debug)]
pub struct Version {
    /// `None` if the cache was bypassing the key, so that no write can succeed.
    pub(crate) stamp: Option<Stamp>,
    pub(crate) taken_at: Timestamp,
    pub(crate) note: TagNote,
}

impl Version {
    /// One under which no write succeeds.
    pub(crate) fn void(taken_at: Timestamp) -> Self {
        Self { stamp: None, taken_at, note: TagNote::None }
    }
}

/// What is noted before a value is read, to vouch for the tags that it turns out to have.
#[derive(Clone, Debug)]
pub(crate) enum TagNote {
    /// Nothing, since no value was to have any.
    None,
    /// The time, as this process counts its invalidations of tags.
    Time(u64),
    /// The fence of each tag that was expected, or the reason why it has none.
    Fences(Arc<HashMap<String, Result<Fence, Unfit>>>),
}

/// Two versions are equal if they saw the same fences.
impl PartialEq for Version {
    fn eq(&self, other: &Self) -> bool {
        self.stamp == other.stamp
    }
}

impl Eq for Version {}

/// Where a result came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Origin {
    /// It was cached, and within its TTL.
    Fresh,
    /// It was cached, and past its TTL. It had not been invalidated.
    Aged,
    /// It was loaded, by this caller's loader or by one whose load it shared.
    Loaded,
}

/// A result with its origin.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fetched<T> {
    /// The result.
    pub value: T,
    /// Where it came from.
    pub origin: Origin,
}

/// The result of [`Cache::get_many`](crate::Cache::get_many).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Lookup<V, K: Eq + Hash = String> {
    /// The keys that have a fresh value.
    pub found: HashMap<K, V>,
    /// The other keys, once each and in the order in which they were given. They include those
    /// whose absence is cached.
    pub missing: Vec<K>,
}

/// The result of [`Cache::set_if_versions`](crate::Cache::set_if_versions).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct BatchOutcome<K = String> {
    /// Whether the [batch entry](crate::CacheBuilder::batch_entries) was stored. It is `Disabled`
    /// unless batch entries are on and the call had several keys.
    pub frame: WriteOutcome,
    /// Whether each key's value was stored.
    pub keys: HashMap<K, WriteOutcome>,
    /// The error for each key that was `Rejected` because its value is too large or cannot be
    /// encoded.
    pub errors: HashMap<K, Error>,
}

/// The result of [`Cache::try_invalidate_after`](crate::Cache::try_invalidate_after).
#[derive(Clone, Debug)]
#[non_exhaustive]
#[must_use = "either step may have failed"]
pub struct AfterWrite<T> {
    /// What the write returned.
    pub written: T,
    /// What [`invalidate_many`](crate::Cache::invalidate_many) then returned.
    pub invalidated: Result<(), Error>,
}
