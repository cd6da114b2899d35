//! The numbers of the passes: which has begun, which has ended, and which is wanted.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use cascache_core::Error;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, futures::Notified},
    time::Instant,
};

/// The reads of a failing cache start a pass no more often than this.
const RETRY_PAUSE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Schedule {
    begun: AtomicU64,
    ended: AtomicU64,
    wanted: AtomicU64,
    /// The latest pass that more than one caller has asked for.
    shared: AtomicU64,
    /// The latest pass that has given the caches its news, and when it began.
    handed_over: AtomicU64,
    handed_over_at: Mutex<Option<Instant>>,
    is_interrupted: AtomicBool,
    /// Its lock also orders a request for a check against the beginning of a pass.
    checks: Mutex<Checks>,
    wake: Notify,
    /// Even passes fire the first and odd ones the second, so the end of one pass leaves those who
    /// wait for the next asleep.
    ends: [Notify; 2],
    last_failure: Mutex<Option<(u64, Error)>>,
}

#[derive(Default)]
struct Checks {
    /// Whether the next pass must check the catalog.
    is_due: bool,
    last_retry: Option<Instant>,
}

impl Schedule {
    /// The number of a pass that has not begun yet.
    pub(super) fn next(&self) -> u64 {
        self.begun.load(SeqCst) + 1
    }

    /// Sees to it that this pass takes place. Returns whether nobody had asked for it yet.
    pub(super) fn request(&self, pass: u64) -> bool {
        let is_first =
            self.wanted.load(SeqCst) < pass && self.wanted.fetch_max(pass, SeqCst) < pass;
        if is_first {
            self.wake.notify_waiters();
        } else if self.shared.load(SeqCst) < pass {
            self.shared.store(pass, SeqCst);
        }
        is_first
    }

    /// Whether several callers asked for the last pass, or one is waiting for the next already.
    pub(super) fn is_busy(&self) -> bool {
        let last = self.begun.load(SeqCst);
        self.shared.load(SeqCst) >= last || self.wanted.load(SeqCst) > last
    }

    /// Makes the next pass check the catalog, and returns its number.
    pub(super) fn check_next(&self) -> u64 {
        let mut checks = self.checks.lock();
        checks.is_due = true;
        self.next()
    }

    /// Like [`check_next`](Self::check_next), unless that was tried a moment ago.
    pub(super) fn retry(&self) -> Option<u64> {
        let mut checks = self.checks.lock();
        if checks.last_retry.is_some_and(|last| last.elapsed() < RETRY_PAUSE) {
            return None;
        }
        *checks = Checks { is_due: true, last_retry: Some(Instant::now()) };
        Some(self.next())
    }

    /// Waits until a pass is wanted.
    pub(super) async fn until_wanted(&self) {
        loop {
            // A task that has been replaced may still be waiting here, so all are woken.
            let wake = self.wake.notified();
            if self.wanted.load(SeqCst) >= self.next() {
                return;
            }
            wake.await;
        }
    }

    /// Takes the waiters: whoever comes from now on waits for a later pass. Returns the number of
    /// this one, and whether it must check the catalog.
    pub(super) fn begin(&self) -> (u64, bool) {
        let mut checks = self.checks.lock();
        self.is_interrupted.store(false, SeqCst);
        (self.begun.fetch_add(1, SeqCst) + 1, std::mem::take(&mut checks.is_due))
    }

    /// This pass, which began `at`, has left no cache [calm](super::cache::State::is_calm) that it
    /// had news for.
    pub(super) fn note_handed_over(&self, pass: u64, at: Instant) {
        *self.handed_over_at.lock() = Some(at);
        self.handed_over.fetch_max(pass, SeqCst);
    }

    /// Whether a cache that is found calm after this call has reached this pass.
    pub(super) fn has_handed_over(&self, pass: u64) -> bool {
        self.handed_over.load(SeqCst) >= pass
    }

    /// When the last pass that calm caches have reached began.
    pub(super) fn handed_over_at(&self) -> Option<Instant> {
        *self.handed_over_at.lock()
    }

    /// Wakes the waiters of this pass, and those of any earlier one that was dropped.
    pub(super) fn end(&self, pass: u64, failure: Option<Error>) {
        if let Some(error) = failure {
            *self.last_failure.lock() = Some((pass, error));
        }
        match self.ended.fetch_max(pass, SeqCst) + 1 == pass {
            true => self.ends[pass as usize % 2].notify_waiters(),
            false => self.wake_all(),
        }
    }

    /// The task has gone. Its successor starts with a pass if one was under way, or if `polls`.
    pub(super) fn interrupt(&self, polls: bool) {
        let next = self.check_next();
        if polls || !self.has_ended(next - 1) {
            self.request(next);
        }
        self.is_interrupted.store(true, SeqCst);
        self.wake_all();
    }

    /// Whether no pass has begun since the task last went.
    pub(super) fn is_interrupted(&self) -> bool {
        self.is_interrupted.load(SeqCst)
    }

    fn wake_all(&self) {
        self.ends.iter().for_each(Notify::notify_waiters);
    }

    pub(super) fn has_ended(&self, pass: u64) -> bool {
        self.ended.load(SeqCst) >= pass
    }

    /// It is woken no later than the end of this pass. Make it before asking whether that has ended.
    pub(super) fn end_of(&self, pass: u64) -> Notified<'_> {
        self.ends[pass as usize % 2].notified()
    }

    /// The failure of this pass or of a later one.
    pub(super) fn failure_since(&self, pass: u64) -> Option<Error> {
        self.last_failure.lock().clone().filter(|(failed, _)| *failed >= pass).map(|it| it.1)
    }
}
