//! Load errors that are repeated for a while, to spare a failing source.

use std::{
    hash::BuildHasher,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use cascache_core::{Error, Moment, Stamp, Timestamp};
use foldhash::fast::RandomState;
use lru::LruCache;
use parking_lot::Mutex;

use super::{
    failure::{ErrorFilter, Failure, is_kept},
    flights::Tick,
};
use crate::{engine::inherited::Proof, target::Target};

/// The most errors that one cache holds.
const CAPACITY: usize = 10_000;

/// Keys whose hashes meet end each other's holds.
const MARKS: usize = 1024;

/// What an error is held under.
#[derive(PartialEq, Eq, Hash)]
enum Subject {
    /// A fence belongs to one key, so any replica's invalidate ends the hold.
    Stamp(Stamp),
    /// With no fence to be had, only this process's invalidate does.
    Key(Arc<str>),
}

struct Hold {
    failure: Failure,
    began: Tick,
    until: Timestamp,
}

pub(crate) struct HeldErrors {
    pub(crate) period: Duration,
    chosen: ErrorFilter,
    held: Mutex<LruCache<Subject, Hold, RandomState>>,
    /// The tick of this process's last invalidation, by the key's hash.
    invalidated: Box<[AtomicU64]>,
    hasher: RandomState,
}

impl HeldErrors {
    pub(crate) fn new(
        period: Duration,
        chosen: impl Fn(&Error) -> bool + Send + Sync + 'static,
    ) -> Self {
        Self {
            period,
            chosen: Box::new(chosen),
            held: Mutex::new(LruCache::unbounded_with_hasher(Default::default())),
            invalidated: (0..MARKS).map(|_| AtomicU64::new(0)).collect(),
            hasher: RandomState::default(),
        }
    }

    pub(super) fn hold(
        &self,
        key: &str,
        stamp: Option<&Stamp>,
        failure: &Failure,
        began: Tick,
        now: Moment,
    ) {
        // No invalidation of its inputs could end the hold of an unfit one.
        let is_fit = !matches!(failure.proof, Proof::Unfit);
        if is_fit && !is_kept(&failure.error) && (self.chosen)(&failure.error) {
            let until = now.monotonic().after(self.period);
            let mut held = self.held.lock();
            held.put(subject(key, stamp), Hold { failure: failure.clone(), began, until });
            if held.len() > CAPACITY {
                held.pop_lru();
            }
        }
    }

    pub(super) fn get(&self, key: &str, stamp: Option<&Stamp>, now: Moment) -> Option<Failure> {
        let held = self.held.lock();
        let hold = held.peek(&subject(key, stamp))?;
        let stands = stamp.is_some() || self.mark(key).load(SeqCst) <= hold.began;
        (stands && now.monotonic() < hold.until).then(|| hold.failure.clone())
    }

    /// Ends the holds of loads that began before `tick` and that the target may cover.
    pub(super) fn end(&self, target: &Target<'_>, tick: Tick) {
        match target {
            Target::Keys(keys) => {
                keys.iter().for_each(|key| _ = self.mark(key).fetch_max(tick, SeqCst))
            }
            _ => self.invalidated.iter().for_each(|mark| _ = mark.fetch_max(tick, SeqCst)),
        }
    }

    fn mark(&self, key: &str) -> &AtomicU64 {
        &self.invalidated[self.hasher.hash_one(key) as usize % MARKS]
    }
}

fn subject(key: &str, stamp: Option<&Stamp>) -> Subject {
    stamp.map_or_else(|| Subject::Key(key.into()), |stamp| Subject::Stamp(stamp.clone()))
}
