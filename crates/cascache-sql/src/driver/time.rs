//! Deadlines and pauses.

use std::{pin::pin, time::Duration};

use cascache_core::Backoff;
use tokio::time::timeout;

/// A deadline runs out in this many timers, one after another. However long the process stalls,
/// that uses up only one of them.
const TIMERS: u32 = 4;

/// The result of `call`, unless it takes longer than `limit`.
pub(crate) async fn within<T>(limit: Duration, call: impl Future<Output = T>) -> Option<T> {
    let mut call = pin!(call);
    for _ in 0..TIMERS {
        if let Ok(outcome) = timeout(limit / TIMERS, &mut call).await {
            return Some(outcome);
        }
    }
    None
}

/// A duration in milliseconds, from 1 to what any setting and any sum can hold.
pub(crate) fn millis(duration: Duration) -> u128 {
    duration.as_millis().clamp(1, i32::MAX as u128)
}

/// Pauses that double, from a millisecond up to the longest.
pub(crate) fn backoff_up_to(longest: Duration) -> Backoff {
    Backoff::new(Duration::from_millis(1), longest)
}
