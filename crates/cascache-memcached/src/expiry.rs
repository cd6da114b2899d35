//! TTLs as memcached reads them.

use std::time::{Duration, SystemTime};

/// memcached reads a larger number as a Unix time.
const MAX_RELATIVE: u64 = 30 * 24 * 60 * 60;

/// The server's clock counts whole seconds, and now and then advances by two at once.
const PADDING: u64 = 2;

/// An expiry for the `T` flag that keeps an item for at least the TTL it was made from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Expiry {
    /// In this many seconds.
    After(u64),
    /// At this Unix time.
    At(u64),
    /// Only by eviction.
    Never,
}

impl Expiry {
    /// The expiry of a value. Past 30 days it is a date, while memcached can represent one.
    pub(crate) fn of_value(ttl: Duration) -> Self {
        let seconds = padded(ttl);
        if seconds <= MAX_RELATIVE {
            return Self::After(seconds);
        }
        match SystemTime::UNIX_EPOCH.elapsed().map(|now| now.as_secs().saturating_add(seconds)) {
            Ok(date) if date <= i32::MAX as u64 => Self::At(date),
            _ => Self::Never,
        }
    }

    /// The expiry of a fence. It is never a date, by which a slow clock could shorten the fence.
    pub(crate) fn of_fence(ttl: Duration) -> Self {
        match padded(ttl) {
            seconds @ ..=MAX_RELATIVE => Self::After(seconds),
            _ => Self::Never,
        }
    }

    /// Whether it is later than that of an item with `remaining` seconds left; -1 is for ever.
    pub(crate) fn outlasts(self, remaining: i64) -> bool {
        u64::try_from(remaining).is_ok_and(|remaining| match self {
            Self::After(seconds) => seconds > remaining,
            Self::At(_) | Self::Never => true,
        })
    }

    pub(crate) fn token(self) -> u64 {
        match self {
            Self::After(number) | Self::At(number) => number,
            Self::Never => 0,
        }
    }
}

fn padded(ttl: Duration) -> u64 {
    ttl.as_secs().saturating_add(u64::from(ttl.subsec_nanos() > 0) + PADDING)
}
