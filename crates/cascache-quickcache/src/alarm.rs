//! When a table next has something to free. It is all that a hit reads of that work.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use cascache_core::Timestamp;

/// Whoever finds it ringing [resets](Self::reset) it, and then has each kind of work take a step
/// and [set](Self::set) it again.
pub(crate) struct Alarm(AtomicU64);

impl Alarm {
    pub(crate) fn new() -> Self {
        Self(AtomicU64::new(u64::MAX))
    }

    #[inline]
    pub(crate) fn rings(&self, now: Timestamp) -> bool {
        now.as_nanos() >= self.0.load(SeqCst)
    }

    /// Makes it ring at `time`, unless it is set to ring sooner.
    pub(crate) fn set(&self, time: Timestamp) {
        if time.as_nanos() < self.0.load(SeqCst) {
            self.0.fetch_min(time.as_nanos(), SeqCst);
        }
    }

    pub(crate) fn time(&self) -> Timestamp {
        Timestamp::from_nanos(self.0.load(SeqCst))
    }

    pub(crate) fn reset(&self) {
        self.0.store(u64::MAX, SeqCst);
    }
}
