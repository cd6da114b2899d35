//! Load errors that are repeated for a while, to spare a failing source.

use std::time::Duration;

use cascache_core::{Error, Stamp, Timestamp};
use lru::LruCache;
use parking_lot::Mutex;

/// The most errors that one cache holds.
const CAPACITY: usize = 10_000;

pub(crate) struct HeldErrors {
    pub(crate) period: Duration,
    chosen: Box<dyn Fn(&Error) -> bool + Send + Sync>,
    /// By stamp, whose fence belongs to one key. So any replica's invalidate ends the hold.
    held: Mutex<LruCache<Stamp, (Error, Timestamp), foldhash::fast::RandomState>>,
}

impl HeldErrors {
    pub(crate) fn new(
        period: Duration,
        chosen: impl Fn(&Error) -> bool + Send + Sync + 'static,
    ) -> Self {
        let held = Mutex::new(LruCache::unbounded_with_hasher(Default::default()));
        Self { period, chosen: Box::new(chosen), held }
    }

    pub(super) fn hold<'a>(
        &self,
        stamps: impl Iterator<Item = &'a Stamp>,
        error: &Error,
        now: Timestamp,
    ) {
        if !(self.chosen)(error) {
            return;
        }
        let mut held = self.held.lock();
        for stamp in stamps {
            held.put(stamp.clone(), (error.clone(), now.after(self.period)));
            if held.len() > CAPACITY {
                held.pop_lru();
            }
        }
    }

    /// Repeats the error that is held under `stamp`, if there is one.
    pub(super) fn check(&self, stamp: &Stamp, now: Timestamp) -> Result<(), Error> {
        match self.held.lock().peek(stamp) {
            Some((error, until)) if now < *until => Err(error.clone()),
            _ => Ok(()),
        }
    }
}
