//! Pauses that grow.

use std::time::Duration;

/// Pauses that double from the first to the last.
pub(crate) struct Backoff {
    next: Duration,
    last: Duration,
}

impl Backoff {
    pub(crate) fn new(first: Duration, last: Duration) -> Self {
        Self { next: first, last }
    }

    pub(crate) fn pause(&mut self) -> Duration {
        let pause = self.next;
        self.next = self.last.min(2 * pause);
        pause
    }
}
