//! Time. It decides freshness and leases, never whether a fence is live.

use std::{
    fmt,
    sync::{
        Arc, LazyLock,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant, SystemTime},
};

/// Nanoseconds since a clock's origin. Arithmetic saturates, so `Duration::MAX` means "never".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Timestamp(u64);

impl Timestamp {
    /// The origin.
    pub const ZERO: Self = Self(0);

    /// The end of time: on a wall clock, the year 2554.
    pub const MAX: Self = Self(u64::MAX);

    /// The time `nanos` after the origin.
    #[inline]
    pub const fn from_nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    /// Nanoseconds since the origin.
    #[inline]
    pub const fn as_nanos(self) -> u64 {
        self.0
    }

    /// The time `duration` later.
    #[inline]
    #[must_use]
    pub fn after(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)))
    }

    /// The time since `earlier`, or zero if it is later.
    #[inline]
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// One reading of a [`Clock`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Moment {
    wall: Timestamp,
    monotonic: Timestamp,
}

impl Moment {
    /// A reading of both scales.
    #[inline]
    pub const fn new(wall: Timestamp, monotonic: Timestamp) -> Self {
        Self { wall, monotonic }
    }

    /// Time since the Unix epoch. Replicas compare it to age entries.
    #[inline]
    pub const fn wall(self) -> Timestamp {
        self.wall
    }

    /// Time since any fixed origin, never set by hand. It counts leases and durations.
    #[inline]
    pub const fn monotonic(self) -> Timestamp {
        self.monotonic
    }
}

/// A source of time. It is read on every hit, so it should be cheap.
pub trait Clock: Send + Sync + 'static {
    /// The time now.
    fn now(&self) -> Moment;
}

impl<C: Clock + ?Sized> Clock for Arc<C> {
    #[inline]
    fn now(&self) -> Moment {
        (**self).now()
    }
}

/// The operating system's time, at the price of one CPU counter read.
///
/// The counter only bridges the 10 ms between two readings of the system's clocks, so its drift
/// and any jump are corrected within that time.
#[derive(Clone, Copy)]
pub struct SystemClock(&'static Counter);

impl SystemClock {
    /// The process's clock. The first call calibrates the counter, which takes up to 200 ms.
    pub fn new() -> Self {
        static COUNTER: LazyLock<Counter> = LazyLock::new(Counter::new);
        Self(&COUNTER)
    }
}

impl Default for SystemClock {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for SystemClock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SystemClock")
    }
}

impl Clock for SystemClock {
    #[inline]
    fn now(&self) -> Moment {
        let counter = self.0;
        let ticks = counter.nanos();
        // Wrapping makes a counter that went backwards look far ahead of its anchor.
        if ticks.wrapping_sub(counter.anchored_at.load(Ordering::Acquire)) > ANCHOR_NANOS {
            return counter.anchor();
        }
        let shifted = |by: &AtomicU64| Timestamp(ticks.wrapping_add(by.load(Ordering::Relaxed)));
        Moment::new(shifted(&counter.to_wall), shifted(&counter.to_monotonic))
    }
}

const ANCHOR_NANOS: u64 = 10_000_000;

/// An anchor that took longer than this was interrupted, and its offsets would be off by as much.
const ANCHOR_SLACK_NANOS: u64 = 50_000;

struct Counter {
    source: quanta::Clock,
    origin: Instant,
    anchored_at: AtomicU64,
    to_wall: AtomicU64,
    to_monotonic: AtomicU64,
}

impl Counter {
    fn new() -> Self {
        Self {
            source: quanta::Clock::new(),
            origin: Instant::now(),
            // Far from any reading, so that the first one anchors.
            anchored_at: AtomicU64::new(u64::MAX / 2),
            to_wall: AtomicU64::new(0),
            to_monotonic: AtomicU64::new(0),
        }
    }

    #[inline]
    fn nanos(&self) -> u64 {
        self.source.delta_as_nanos(0, self.source.raw())
    }

    #[cold]
    fn anchor(&self) -> Moment {
        let before = self.nanos();
        let monotonic = Timestamp::ZERO.after(self.origin.elapsed());
        let wall = Timestamp::ZERO.after(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
        if self.nanos().wrapping_sub(before) <= ANCHOR_SLACK_NANOS {
            self.to_wall.store(wall.0.wrapping_sub(before), Ordering::Relaxed);
            self.to_monotonic.store(monotonic.0.wrapping_sub(before), Ordering::Relaxed);
            self.anchored_at.store(before, Ordering::Release);
        }
        Moment::new(wall, monotonic)
    }
}
