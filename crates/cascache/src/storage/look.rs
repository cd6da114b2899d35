//! A look at a storage, and what it finds.

use cascache_core::{Fence, Record, Tag};

use crate::many::{Many, many, merged};

/// It is large, so the storage fills it in where it stands.
pub(crate) struct Look<'a, V> {
    /// Valid and distinct.
    pub(crate) keys: &'a [&'a str],
    /// Those that the records are expected to carry, sorted and distinct.
    pub(crate) tags: &'a [String],
    /// Whether it creates the fences that the keys and the tags lack.
    pub(crate) reserves: bool,
    /// For each key, in order.
    pub(crate) found: Many<Found<V>>,
    /// The tags with their fences, if it reserves.
    pub(crate) reserved: Vec<Tag>,
}

impl<'a, V> Look<'a, V> {
    #[inline]
    pub(crate) fn new(keys: &'a [&'a str], tags: &'a [String], reserves: bool) -> Self {
        Self { keys, tags, reserves, found: Many::new(), reserved: Vec::new() }
    }

    pub(crate) fn give_up(&mut self) {
        self.found = many(self.keys.iter().map(|_| Found::unknown()));
    }

    /// The keys for which nothing is `known` yet.
    pub(crate) fn gaps(&self, known: &[Option<Found<V>>]) -> Many<&'a str> {
        many(self.keys.iter().zip(known).filter(|(_, it)| it.is_none()).map(|(&key, _)| key))
    }

    /// Takes what is `known`, and for its gaps what the look at the `rest` has found.
    pub(crate) fn merge(&mut self, known: Many<Option<Found<V>>>, rest: Look<'_, V>) {
        (self.found, self.reserved) = (merged(known, rest.found), rest.reserved);
    }
}

/// What a storage holds under one key.
pub(crate) struct Found<V> {
    /// The key's live fence.
    pub(crate) fence: Option<Fence>,
    /// A record whose fences were all live during the call. It may have expired.
    pub(crate) record: Option<Record<V>>,
    /// It is `Expired` until the engine has accepted the record for a call.
    pub(crate) age: Age,
    /// The call created the fence.
    pub(crate) created: bool,
    /// The record came from the near cache.
    pub(crate) near: bool,
    /// Nothing could be learnt, so the key is neither served nor filled.
    pub(crate) unknown: bool,
}

impl<V> Found<V> {
    pub(crate) fn vacant(fence: Option<Fence>) -> Self {
        Self { fence, record: None, age: Age::Expired, created: false, near: false, unknown: false }
    }

    pub(crate) fn unknown() -> Self {
        Self { unknown: true, ..Self::vacant(None) }
    }

    pub(crate) fn holding(record: Record<V>) -> Self {
        Self { fence: Some(record.stamp.fence()), record: Some(record), ..Self::vacant(None) }
    }
}

/// What a record's age allows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Age {
    Fresh,
    Aged {
        /// It may be served while someone refreshes it.
        meanwhile: bool,
        /// It may be served if its refresh fails.
        on_error: bool,
    },
    Expired,
}

impl Age {
    pub(crate) fn is_fresh(self) -> bool {
        self == Self::Fresh
    }

    pub(crate) fn serves_meanwhile(self) -> bool {
        matches!(self, Self::Fresh | Self::Aged { meanwhile: true, .. })
    }

    pub(crate) fn serves_on_error(self) -> bool {
        matches!(self, Self::Fresh | Self::Aged { on_error: true, .. })
    }
}
