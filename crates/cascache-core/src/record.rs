//! A decoded entry and its lifetimes.

use crate::{Stamp, Timestamp};

/// How old an entry is. It says nothing of its fences: an invalidated entry is never served.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Freshness {
    /// Within its TTL.
    Fresh,
    /// Past its TTL, but kept for `serve_stale` or `stale_if_error`.
    Aged,
    /// Too old for any use.
    Expired,
}

/// The lifetimes of an entry, in wall time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Life {
    loaded_at: Timestamp,
    fresh_until: Timestamp,
    expires_at: Timestamp,
}

impl Life {
    /// A life that is over at any time.
    pub const ENDED: Self = Self {
        loaded_at: Timestamp::ZERO,
        fresh_until: Timestamp::ZERO,
        expires_at: Timestamp::ZERO,
    };

    /// A life that is fresh until `fresh_until`, or until `expires_at` if that comes first.
    pub fn new(loaded_at: Timestamp, fresh_until: Timestamp, expires_at: Timestamp) -> Self {
        Self { loaded_at, fresh_until: fresh_until.min(expires_at), expires_at }
    }

    /// When the load began.
    #[inline]
    pub fn loaded_at(&self) -> Timestamp {
        self.loaded_at
    }

    /// When the TTL ends.
    #[inline]
    pub fn fresh_until(&self) -> Timestamp {
        self.fresh_until
    }

    /// When the entry stops being of use even as an aged value.
    #[inline]
    pub fn expires_at(&self) -> Timestamp {
        self.expires_at
    }

    /// How old the entry is at `now`.
    #[inline]
    pub fn freshness(&self, now: Timestamp) -> Freshness {
        if now < self.fresh_until {
            Freshness::Fresh
        } else if now < self.expires_at {
            Freshness::Aged
        } else {
            Freshness::Expired
        }
    }
}

/// A decoded entry.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Record<V> {
    /// The value, or `None` for a cached absence.
    pub value: Option<V>,
    /// The fences that were snapshotted before the load.
    pub stamp: Stamp,
    /// Its lifetimes.
    pub life: Life,
}

impl<V> Record<V> {
    /// A value, or with `None` an absence.
    pub fn new(value: Option<V>, stamp: Stamp, life: Life) -> Self {
        Self { value, stamp, life }
    }
}
