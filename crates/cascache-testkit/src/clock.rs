//! Clocks that a test controls.

use std::{sync::Arc, time::Duration};

use cascache_core::{Clock, Moment, Timestamp};
use parking_lot::Mutex;
use tokio::time::Instant;

/// Where both clocks start, whatever the date: 2030-01-01 00:00 UTC.
const START: Timestamp = Timestamp::from_nanos(1_893_456_000 * 1_000_000_000);

/// A clock that stands still until it is moved. Clones share their time.
///
/// ```
/// # use {cascache_core::Clock, cascache_testkit::ManualClock, std::time::Duration};
/// let clock = ManualClock::new();
/// let start = clock.now().wall();
/// clock.advance(Duration::from_secs(60));
/// assert_eq!(clock.now().wall().since(start), Duration::from_secs(60));
/// ```
#[derive(Clone, Debug)]
pub struct ManualClock(Arc<Mutex<Moment>>);

impl ManualClock {
    /// A clock at the start of the year 2030.
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Moment::new(START, Timestamp::ZERO))))
    }

    /// Lets `duration` pass, in both wall and monotonic time.
    pub fn advance(&self, duration: Duration) {
        let mut now = self.0.lock();
        *now = Moment::new(now.wall().after(duration), now.monotonic().after(duration));
    }

    /// Sets the wall time, forwards or backwards, and leaves monotonic time alone.
    pub fn set_wall(&self, wall: Timestamp) {
        let mut now = self.0.lock();
        *now = Moment::new(wall, now.monotonic());
    }
}

impl Default for ManualClock {
    fn default() -> Self {
        Self::new()
    }
}

impl Clock for ManualClock {
    fn now(&self) -> Moment {
        *self.0.lock()
    }
}

/// A clock that follows tokio's, so that timers and ages move together while time is paused.
///
/// Create it inside the runtime, and give copies to everything that must agree on the time.
#[derive(Clone, Copy, Debug)]
pub struct TokioClock {
    origin: Instant,
}

impl TokioClock {
    /// A clock at the start of the year 2030.
    pub fn new() -> Self {
        Self { origin: Instant::now() }
    }
}

impl Default for TokioClock {
    fn default() -> Self {
        Self::new()
    }
}

impl Clock for TokioClock {
    fn now(&self) -> Moment {
        let elapsed = self.origin.elapsed();
        Moment::new(START.after(elapsed), Timestamp::ZERO.after(elapsed))
    }
}
