//! Caps how often each event is logged. A cap by time, unlike one record in so many, loses
//! nothing while events are rare.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tracing::Level;

const WINDOW: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Sampler {
    per_second: u32,
    /// Bounded, as event names and levels are fixed.
    windows: Mutex<HashMap<(&'static str, Level), Window>>,
}

#[derive(Debug)]
struct Window {
    opened: Instant,
    logged: u32,
    skipped: u64,
}

impl Sampler {
    pub(super) fn new(per_second: u32) -> Self {
        Self { per_second, windows: Mutex::default() }
    }

    /// `None` to skip this event; otherwise how many were skipped since the last one logged.
    pub(super) fn admit(&self, event: &'static str, level: Level, now: Instant) -> Option<u64> {
        let mut windows = self.windows.lock();
        let window =
            windows.entry((event, level)).or_insert(Window { opened: now, logged: 0, skipped: 0 });
        if now.saturating_duration_since(window.opened) >= WINDOW {
            (window.opened, window.logged) = (now, 0);
        }
        if window.logged == self.per_second {
            window.skipped += 1;
            return None;
        }
        window.logged += 1;
        Some(std::mem::take(&mut window.skipped))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_second_reports_what_the_last_one_skipped() {
        let (sampler, start) = (Sampler::new(2), Instant::now());
        let admit = |now| sampler.admit("hit", Level::TRACE, now);
        assert_eq!([start; 5].map(admit), [Some(0), Some(0), None, None, None]);
        assert_eq!([start + WINDOW; 3].map(admit), [Some(3), Some(0), None]);
    }

    #[test]
    fn a_flood_hides_no_other_event_or_level() {
        let (sampler, now) = (Sampler::new(1), Instant::now());
        assert_eq!(sampler.admit("load", Level::DEBUG, now), Some(0));
        assert_eq!(sampler.admit("load", Level::DEBUG, now), None);
        assert_eq!(sampler.admit("load", Level::WARN, now), Some(0));
        assert_eq!(sampler.admit("stored", Level::DEBUG, now), Some(0));
    }
}
