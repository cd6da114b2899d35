//! One cache's standing with its source, which decides whether it may be read.

use std::{
    collections::BTreeSet,
    sync::{Arc, Weak},
    time::Duration,
};

use cascache_core::{Error, Measure, Timestamp, event::EventKind, source::Subscriber};
use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, timeout},
};

use super::{cursor::Cursor, database::Options, position::Position, stack::Stack};

/// A cache that hears nothing from the follower for this long asks after it.
pub(super) const SILENCE: Duration = Duration::from_secs(2);

/// The least time between two events that report no change.
const IDLE_REPORT: Duration = Duration::from_secs(1);

pub(super) struct Feed {
    pub(super) namespace: String,
    cache: Weak<dyn Subscriber>,
    max_lag: Option<Duration>,
    max_wait: Duration,
    pub(super) state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) stack: Stack,
    /// What a pass has to do for parts that were added to the stack. Until then there is no hit.
    pub(super) growth: Option<Growth>,
    /// Whether the follower has ever invalidated anything.
    pub(super) has_applied: bool,
    /// The task whose pass is under way. One that was replaced holds up nothing.
    pub(super) busy_in: Option<u64>,
    /// How many invalidations have run out of time since the last complete pass.
    pub(super) overruns: u32,
    pub(super) cursor: Option<Cursor>,
    /// When the last audit that the cursor agrees with began.
    pub(super) audited: Option<Instant>,
    /// When this process last took the lead.
    pub(super) led: Option<Instant>,
    /// Whether the last pass failed.
    pub(super) is_failing: bool,
    /// When the last complete pass began.
    caught_up: Option<Timestamp>,
    /// Whether a pass has completed since the follower was started, or a table was found unwatched.
    is_trusted: bool,
    /// What a pass left to another process, and when that pass began.
    awaited: Option<(Position, Timestamp)>,
    /// When a read first waited for the feed to be trusted.
    first_asked: Option<Instant>,
    reported: Option<Instant>,
    /// The commits that are invalidated afterwards, and that reads must therefore wait for.
    pauses: BTreeSet<u64>,
    next_pause: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Growth {
    /// The new parts have missed nothing that this process applied.
    CatchUp,
    /// They may have.
    Clear,
}

/// Holds back the reads that start while it lives.
pub(super) struct Pause(Arc<Feed>, u64);

impl Feed {
    pub(super) fn new(cache: &Arc<dyn Subscriber>, options: &Options) -> Self {
        Self {
            namespace: cache.namespace().name().to_owned(),
            cache: Arc::downgrade(cache),
            max_lag: options.max_lag,
            max_wait: options.max_wait,
            state: Mutex::new(State { stack: Stack::of(cache), ..State::default() }),
            changed: Notify::new(),
        }
    }

    /// The cache, unless it has been dropped or closed.
    pub(super) fn cache(&self) -> Option<Arc<dyn Subscriber>> {
        self.cache.upgrade().filter(|cache| !cache.is_closed())
    }

    pub(super) fn is_of(&self, cache: &Arc<dyn Subscriber>) -> bool {
        std::ptr::addr_eq(self.cache.as_ptr(), Arc::as_ptr(cache))
    }

    /// Takes note of what is stacked under the cache now. Returns whether anything is new.
    pub(super) fn survey_stack(&self) -> bool {
        let Some(cache) = self.cache() else { return false };
        loop {
            let known = self.state.lock().stack.clone();
            let found = Stack::of(&cache);
            if found == known {
                return false;
            }
            let has_grown = !known.covers(&found);
            // What another thread has noted in the meantime may be newer.
            let is_noted = self.update(|state| {
                if state.stack != known {
                    return false;
                }
                // Local parts cost little to clear, and may have been filled before the stack was.
                let must_clear = state.has_applied || !found.has_shared();
                let growth = if must_clear { Growth::Clear } else { Growth::CatchUp };
                state.growth = state.growth.max(has_grown.then_some(growth));
                state.stack = found;
                true
            });
            if is_noted {
                return has_grown;
            }
        }
    }

    /// Whether the cache may be read. It waits for a first pass or a commit that is under way.
    pub(super) async fn is_current(&self) -> bool {
        let Some(cache) = self.cache() else { return false };
        let (later_pauses, patience) = {
            let mut state = self.state.lock();
            let waited = match state.is_ready() {
                true => Duration::ZERO,
                false => state.first_asked.get_or_insert_with(Instant::now).elapsed(),
            };
            (state.next_pause, self.max_wait.saturating_sub(waited))
        };
        let decide = || {
            let state = self.state.lock();
            let is_paused = state.pauses.first().is_some_and(|&pause| pause < later_pauses);
            let is_starting = !state.is_ready() && !state.is_failing;
            (!is_paused && !is_starting).then(|| cache.now() < self.deadline(&state))
        };
        let wait = async {
            loop {
                let changed = self.changed.notified();
                match decide() {
                    Some(is_current) => return is_current,
                    None if patience.is_zero() => return false,
                    None => changed.await,
                }
            }
        };
        timeout(patience, wait).await.unwrap_or(false)
    }

    /// Records a pass that began at `began` and applied everything.
    pub(super) fn complete(&self, began: Timestamp, backlog: u64) {
        let Some(cache) = self.cache() else { return };
        let report = self.update(|state| {
            let lag = cache.now().since(state.caught_up.unwrap_or(began));
            state.caught_up = state.caught_up.max(Some(began));
            state.awaited.take_if(|(_, since)| *since <= began);
            (state.is_trusted, state.is_failing, state.first_asked) = (true, false, None);
            state.overruns = 0;
            let is_due = backlog > 0 || state.reported.is_none_or(|it| it.elapsed() >= IDLE_REPORT);
            is_due.then(|| {
                state.reported = Some(Instant::now());
                (lag, cache.now().since(state.caught_up.unwrap_or(began)))
            })
        });
        if let Some((lag, age)) = report {
            cache.emit(EventKind::Followed { backlog, lag });
            cache.measure(Measure::PassAge(age));
        }
    }

    /// Records a pass that left everything up to `position` to another process.
    pub(super) fn leave(&self, position: &Position, began: Timestamp) {
        self.update(|state| {
            state.is_failing = false;
            state.awaited.get_or_insert_with(|| (position.clone(), began));
        });
    }

    /// Completes the pass that was left to another process, if `cursor` shows that it is done.
    pub(super) fn observe(&self, cursor: &Cursor) {
        let is_done = |(position, _): &mut (Position, _)| cursor.position.covers(position);
        let done = self.state.lock().awaited.take_if(is_done);
        if let Some((_, began)) = done {
            self.complete(began, 0);
        }
    }

    pub(super) fn fail(&self, error: &Error, backlog: u64) {
        let Some(cache) = self.cache() else { return };
        let (was_failing, is_due, caught_up) = self.update(|state| {
            let is_due = state.reported.is_none_or(|it| it.elapsed() >= IDLE_REPORT);
            let was_failing = std::mem::replace(&mut state.is_failing, true);
            if is_due || !was_failing {
                state.reported = Some(Instant::now());
            }
            (state.audited, state.led, state.awaited) = (None, None, None);
            (was_failing, is_due, state.caught_up)
        });
        if is_due || !was_failing {
            let lag = caught_up.map_or(Duration::ZERO, |began| cache.now().since(began));
            cache.emit(EventKind::FollowFailed { backlog, lag, error: error.clone() });
        }
    }

    /// Allows no hit until the next complete pass.
    pub(super) fn distrust(&self) {
        self.update(|state| (state.is_trusted, state.awaited, state.audited) = (false, None, None));
    }

    pub(super) fn pause(self: &Arc<Self>) -> Pause {
        self.update(|state| {
            let number = state.next_pause;
            state.next_pause += 1;
            state.pauses.insert(number);
            Pause(Arc::clone(self), number)
        })
    }

    /// Tells the cache that the follower is alive.
    pub(super) fn beat(&self) {
        self.update(|_| ());
    }

    /// Changes the state, and tells the cache and its waiting reads.
    fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        // This may be the last handle of the cache, so it is dropped after the lock.
        let cache = self.cache.upgrade();
        let mut state = self.state.lock();
        let result = change(&mut state);
        if let Some(cache) = &cache {
            cache.serve_until(match state.pauses.is_empty() {
                true => self.deadline(&state).min(cache.now().after(SILENCE)),
                false => Timestamp::ZERO,
            });
        }
        drop(state);
        self.changed.notify_waiters();
        result
    }

    /// The time from which the cache is too far behind to be read.
    fn deadline(&self, state: &State) -> Timestamp {
        match (state.caught_up.filter(|_| state.is_ready()), self.max_lag) {
            (None, _) => Timestamp::ZERO,
            (Some(began), Some(max_lag)) => began.after(max_lag),
            (Some(_), None) => Timestamp::MAX,
        }
    }
}

impl State {
    fn is_ready(&self) -> bool {
        self.is_trusted && self.growth.is_none()
    }
}

impl Drop for Pause {
    fn drop(&mut self) {
        self.0.update(|state| state.pauses.remove(&self.1));
    }
}
