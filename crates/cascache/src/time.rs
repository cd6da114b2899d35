//! A cache's time.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use cascache_core::{Clock, Moment, SystemClock, Timestamp};

pub(crate) struct Time {
    clock: Reader,
    /// If time never goes back for this cache: the most that wall time has led monotonic time.
    steady: Option<AtomicU64>,
}

/// Every hit reads the clock, so the usual one is called directly.
enum Reader {
    System(SystemClock),
    Custom(Arc<dyn Clock>),
}

impl Time {
    /// `steady` ignores steps back of the wall clock, for a cache whose times no other process sees.
    pub(crate) fn new(clock: Option<Arc<dyn Clock>>, steady: bool) -> Self {
        let clock = clock.map_or_else(|| Reader::System(SystemClock::new()), Reader::Custom);
        Self { clock, steady: steady.then(AtomicU64::default) }
    }

    #[inline]
    pub(crate) fn now(&self) -> Moment {
        self.steadied(self.by_clock())
    }

    /// How far this cache's wall time is ahead of its clock's.
    pub(crate) fn ahead(&self) -> Duration {
        let now = self.by_clock();
        self.steadied(now).wall().since(now.wall())
    }

    #[inline]
    fn by_clock(&self) -> Moment {
        match &self.clock {
            Reader::System(clock) => clock.now(),
            Reader::Custom(clock) => clock.now(),
        }
    }

    #[inline]
    fn steadied(&self, now: Moment) -> Moment {
        let Some(most) = &self.steady else { return now };
        let (wall, monotonic) = (now.wall().as_nanos(), now.monotonic().as_nanos());
        let earliest = monotonic.saturating_add(most.load(Relaxed));
        if wall > earliest {
            most.fetch_max(wall - monotonic, Relaxed);
        }
        Moment::new(Timestamp::from_nanos(wall.max(earliest)), now.monotonic())
    }
}
