//! One followed cache: its state, and how changes to that reach the cache and its waiting reads.

use std::{
    sync::{Arc, OnceLock, Weak},
    time::Duration,
};

use cascache_core::{
    Error, Measure,
    event::{EventKind, Gap},
    source::Subscriber,
};
use parking_lot::{Mutex, MutexGuard};
use tokio::{sync::Notify, time::Instant};

use super::{
    lag::Lag,
    progress::{Began, Progress, Start},
    stack::Stack,
};
use crate::driver::within;

/// The least time between two events that report no change.
const IDLE_REPORT: Duration = Duration::from_secs(1);

pub(crate) struct FollowedCache {
    pub(crate) namespace: String,
    pub(crate) is_strict: bool,
    /// The names of the rules that its declared reads have become.
    pub(crate) needed_rules: OnceLock<Vec<String>>,
    subscriber: Weak<dyn Subscriber>,
    pub(super) state: Mutex<State>,
    /// Fires after each [`update`](Self::update).
    pub(super) changed: Notify,
    warned: Mutex<Vec<&'static str>>,
}

pub(super) struct State {
    pub(super) layers: Layers,
    pub(super) progress: Progress,
    /// The follower's task that has left it [calm](super::pass). Its `progress` stands still meanwhile.
    pub(super) calm_in: Option<u64>,
    /// Counts the times that the progress started again. Work from before that proves nothing.
    pub(super) restarts: u64,
    /// Whether anything has been or is to be invalidated that a new layer would have missed.
    pub(super) clears_on_growth: bool,
    /// The last failure and its pass, until the cache gets further.
    pub(super) failure: Option<(u64, Error)>,
    /// The latest pass that a read or a `sync` has waited for.
    pub(super) wanted: u64,
    pub(super) catch_up: CatchUp,
    pub(super) lag: Lag,
    reported: Option<Instant>,
    event: Option<EventKind>,
    /// `sync` waits for these, so that its caller's hooks have seen what it did.
    pub(super) events_under_way: usize,
}

/// How the cache is stacked.
#[derive(Default)]
pub(super) struct Layers {
    pub(super) stack: Stack,
    /// Why the stack cannot be strict, if it cannot.
    pub(super) fault: Option<Error>,
    /// The followed caches above and below it.
    pub(super) related: Vec<Weak<FollowedCache>>,
    pub(super) is_below: bool,
}

/// What [`catch_up`](super::catch_up) remembers between steps.
#[derive(Default)]
pub(super) struct CatchUp {
    /// The follower's task that is doing it now.
    pub(super) running_in: Option<u64>,
    /// The rows that it has applied since the last event.
    pub(super) unreported: u64,
    /// How many invalidations have run out of time since the cache last got further.
    pub(super) overruns: u32,
    /// When this process last took the lead.
    pub(super) led: Option<Instant>,
    pub(super) is_led_by_another: bool,
}

/// Holds back the reads that start while it lives.
pub(crate) struct Barrier(Arc<FollowedCache>, u64);

impl FollowedCache {
    pub(super) fn new(cache: &Arc<dyn Subscriber>, is_strict: bool, lag: Lag) -> Self {
        // A new cache stores nothing before its first pass, but its store may have served another.
        let start = match is_strict && !cache.shares_fences() {
            true => Start::Clear(Gap::FirstStart),
            false => Start::Resume(None),
        };
        let state = State {
            layers: Layers { stack: Stack::of(cache), ..Layers::default() },
            progress: Progress::Starting(start),
            calm_in: None,
            restarts: 0,
            clears_on_growth: false,
            failure: None,
            wanted: 0,
            catch_up: CatchUp::default(),
            lag,
            reported: None,
            event: None,
            events_under_way: 0,
        };
        Self {
            namespace: cache.namespace().name().to_owned(),
            is_strict,
            needed_rules: OnceLock::new(),
            subscriber: Arc::downgrade(cache),
            state: Mutex::new(state),
            changed: Notify::new(),
            warned: Mutex::default(),
        }
    }

    /// The cache, unless it has been dropped or closed.
    pub(crate) fn subscriber(&self) -> Option<Arc<dyn Subscriber>> {
        self.subscriber.upgrade().filter(|cache| !cache.is_closed())
    }

    pub(crate) fn is_of(&self, cache: &Arc<dyn Subscriber>) -> bool {
        std::ptr::addr_eq(self.subscriber.as_ptr(), Arc::as_ptr(cache))
    }

    /// Returns whether the stack has new parts. It then starts again, since they may be behind.
    pub(super) fn set_layers(&self, layers: Layers) -> bool {
        self.update(|state| {
            let has_grown = !state.layers.stack.covers(&layers.stack);
            if has_grown {
                let own = match &state.progress {
                    Progress::Starting(Start::Resume(own)) => own.clone(),
                    progress => progress.reached().map(|reached| reached.cursor.clone()),
                };
                // Local parts cost little to clear, and may have been filled before the stack was.
                state.restart(match state.clears_on_growth || !layers.stack.has_shared() {
                    true => Start::Clear(Gap::FirstStart),
                    false => Start::Resume(own),
                });
            }
            state.layers = layers;
            has_grown
        })
    }

    /// Records that `pass` could not be applied, with this many rows known to be waiting.
    pub(super) fn fail(&self, pass: u64, error: &Error, backlog: u64) {
        let now = self.subscriber().map(|cache| cache.now());
        self.update(|state| {
            let earlier = state.failure.take().map(|(pass, _)| pass);
            state.failure = Some((earlier.unwrap_or_default().max(pass), error.clone()));
            state.catch_up.led = None;
            let lag = now.zip(state.reached()).map(|(now, began)| now.since(began.by_cache));
            let (lag, error) = (lag.unwrap_or_default(), error.clone());
            state.report(earlier.is_none(), EventKind::FollowFailed { backlog, lag, error });
        });
    }

    /// Raises the warning, unless it has been raised before.
    pub(crate) fn warn(&self, message: &'static str) {
        let mut warned = self.warned.lock();
        if !warned.contains(&message) {
            warned.push(message);
            drop(warned);
            self.subscriber().inspect(|cache| cache.emit(EventKind::Warning { message }));
        }
    }

    pub(crate) fn barrier(self: &Arc<Self>) -> Barrier {
        Barrier(Arc::clone(self), self.update(|state| state.lag.raise_barrier()))
    }

    /// Whether a read that is not strict may hit. It waits for a first pass, or for a commit that
    /// is under way.
    pub(super) async fn is_current(&self, max_wait: Duration) -> bool {
        let Some(cache) = self.subscriber().filter(|_| !self.is_strict) else { return false };
        let (later_barriers, patience) = {
            let state = &mut *self.state.lock();
            let waited = state.lag.waited(state.reached());
            (state.lag.next_barrier(), max_wait.saturating_sub(waited))
        };
        let decide = || {
            let state = self.state.lock();
            match state.lag.deadline(state.reached()) {
                _ if state.lag.has_barrier_before(later_barriers) => None,
                None => state.failure.as_ref().map(|_| false),
                Some(deadline) => Some(cache.now() < deadline),
            }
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
        within(patience, wait).await.unwrap_or(false)
    }

    /// Changes the state, and tells the cache and its waiting reads.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        // This may be the last handle of the cache, so it is dropped after the lock.
        let cache = self.subscriber();
        let mut state = self.state.lock();
        let before = state.reached();
        let result = change(&mut state);
        let reached = state.reached();
        let further = reached.filter(|now| before.is_none_or(|before| before.pass < now.pass));
        if let Some((cache, began)) = cache.as_ref().zip(further) {
            (state.failure, state.catch_up.overruns) = (None, 0);
            let backlog = std::mem::take(&mut state.catch_up.unreported);
            let lag = cache.now().since(before.unwrap_or(began).by_cache);
            state.report(backlog > 0 || before.is_none(), EventKind::Followed { backlog, lag });
        }
        if let Some(cache) = cache.as_ref().filter(|_| !self.is_strict) {
            cache.serve_until(state.lag.serve_until(reached, cache.now()));
        }
        if let Some((event, cache)) = state.event.take().zip(cache.as_ref()) {
            state.events_under_way += 1;
            MutexGuard::unlocked(&mut state, || {
                cache.emit(event);
                further.inspect(|began| cache.measure(Measure::PassAge(began.at.elapsed())));
            });
            state.events_under_way -= 1;
        }
        drop(state);
        self.changed.notify_waiters();
        result
    }
}

impl State {
    pub(super) fn reached(&self) -> Option<Began> {
        self.progress.reached().map(|reached| reached.began)
    }

    pub(super) fn has_reached(&self, pass: u64) -> bool {
        self.progress.reached().is_some_and(|reached| reached.began.pass >= pass)
    }

    /// Whether it has also reached every pass that has been handed over since.
    pub(super) fn is_calm(&self) -> bool {
        self.calm_in.is_some()
    }

    pub(super) fn restart(&mut self, start: Start) {
        self.clears_on_growth |= matches!(start, Start::Clear(_));
        (self.progress, self.calm_in) = (Progress::Starting(start), None);
        self.restarts += 1;
    }

    /// Has the event raised once the lock is free. One that is no news may be left out.
    fn report(&mut self, is_news: bool, event: EventKind) {
        if is_news || self.reported.is_none_or(|it| it.elapsed() >= IDLE_REPORT) {
            (self.reported, self.event) = (Some(Instant::now()), Some(event));
        }
    }
}

impl Drop for Barrier {
    fn drop(&mut self) {
        self.0.update(|state| state.lag.lower_barrier(self.1));
    }
}
