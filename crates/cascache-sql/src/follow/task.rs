//! The task that runs the passes and prunes the log, in whichever runtime is being driven.

use std::{
    pin::pin,
    sync::{Arc, Weak},
    time::Duration,
};

use cascache_core::Error;
use futures_util::future::{join4, select};
use parking_lot::Mutex;
use tokio::{
    runtime::{self, Handle},
    task::AbortHandle,
    time::{Instant, sleep},
};

use super::{lag::SILENCE, pass::Passes};
use crate::watch::WatchDialect;

const LONGEST_PRUNE_INTERVAL: Duration = Duration::from_secs(60);

const HELD_UP: &str = "a transaction has been open on the database's server for longer than the \
                       source's retention, and the log cannot be pruned until it ends";

/// It aborts the task when it is dropped.
#[derive(Default)]
pub(super) struct Supervisor(Arc<Mutex<Option<Task>>>);

struct Task {
    /// Tells it from the tasks that it replaced.
    number: u64,
    /// It is `None` while the task is being spawned.
    handle: Option<AbortHandle>,
    runtime: runtime::Id,
    last_beat: Instant,
}

impl Supervisor {
    /// Starts the task in the caller's runtime, if its own has ended or is not being driven.
    pub(super) fn keep_running<DB: WatchDialect>(&self, passes: &Arc<Passes<DB>>) {
        let Ok(runtime) = Handle::try_current() else { return };
        let is_running =
            |task: &Task| task.runtime == runtime.id() || task.last_beat.elapsed() < SILENCE;
        let mut current = self.0.lock();
        if current.as_ref().is_some_and(is_running) || passes.is_closed() {
            return;
        }
        let (number, last_beat) = (fastrand::u64(..), Instant::now());
        let replaced =
            current.replace(Task { number, handle: None, runtime: runtime.id(), last_beat });
        // A runtime that is shutting down drops the task at once, and that takes the lock.
        drop(current);
        drop(replaced);
        passes.interrupt();
        let running = Running { passes: Arc::clone(passes), slot: Arc::downgrade(&self.0), number };
        let handle = runtime.spawn(running.run()).abort_handle();
        match self.0.lock().as_mut().filter(|task| task.number == number) {
            Some(task) => task.handle = Some(handle),
            None => handle.abort(),
        }
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        if let Some(handle) = &self.handle {
            handle.abort();
        }
    }
}

impl<DB: WatchDialect> Passes<DB> {
    pub(super) fn is_closed(&self) -> bool {
        self.reader.database.runner.pool.is_closed()
    }

    /// Removes old rows of the log and abandoned cursors. Returns the number of the former.
    pub(super) async fn prune(&self) -> Result<u64, Error> {
        let database = &self.reader.database;
        let removed = database.prune().await?;
        database.write(database.delete_abandoned_cursors()).await?;
        if database.is_pruning_held_up().await? {
            self.caches.all().iter().for_each(|cache| cache.warn(HELD_UP));
        }
        Ok(removed)
    }

    /// The task has ended or is being replaced. No cache gives a hit until another has caught up,
    /// and whoever is waiting is woken to see to that.
    fn interrupt(&self) {
        self.reader.connection.renew();
        let (pass, caches) = (self.schedule.next(), self.caches.all());
        for cache in &caches {
            cache.update(|state| {
                state.lag.distrust_before(pass);
                (state.catch_up.running_in, state.calm_in) = (None, None);
            });
        }
        self.schedule.interrupt(caches.iter().any(|cache| !cache.is_strict));
    }
}

struct Running<DB: WatchDialect> {
    passes: Arc<Passes<DB>>,
    slot: Weak<Mutex<Option<Task>>>,
    number: u64,
}

impl<DB: WatchDialect> Running<DB> {
    async fn run(self) {
        let chores = (self.beat(), self.prune(), self.close_idle_connection());
        let work = join4(self.passes.run(self.number), chores.0, chores.1, chores.2);
        select(pin!(work), self.passes.reader.database.runner.pool.close_event()).await;
    }

    /// Tells the supervisor and the caches that are not strict that the task is being driven.
    async fn beat(&self) {
        loop {
            if let Some(slot) = self.slot.upgrade()
                && let Some(task) = &mut *slot.lock()
            {
                task.last_beat = Instant::now();
            }
            let caches = self.passes.caches.all().into_iter();
            caches.filter(|cache| !cache.is_strict).for_each(|cache| cache.update(|_| ()));
            sleep(SILENCE / 4).await;
        }
    }

    /// While there are no passes it prunes only once in a retention, so that the database can sleep.
    async fn prune(&self) {
        let (schedule, retention) =
            (&self.passes.schedule, self.passes.reader.database.options.retention);
        let (mut pruned_at, mut pruned_before) = (Instant::now(), schedule.next());
        loop {
            sleep(LONGEST_PRUNE_INTERVAL.min(retention / 4)).await;
            let is_idle = schedule.next() <= pruned_before;
            if is_idle && pruned_at.elapsed() < retention {
                continue;
            }
            // Old rows do no harm, so a failure can wait for the next time.
            _ = self.passes.prune().await;
            (pruned_at, pruned_before) = (Instant::now(), schedule.next());
            if is_idle {
                // One pass keeps the pruning from overtaking the idle caches.
                schedule.request(pruned_before);
                pruned_before += 1;
            }
        }
    }

    async fn close_idle_connection(&self) {
        let reader = &self.passes.reader;
        loop {
            sleep(SILENCE / 2).await;
            reader.connection.close_if_idle(&reader.database.runner).await;
        }
    }
}

impl<DB: WatchDialect> Drop for Running<DB> {
    fn drop(&mut self) {
        let Some(slot) = self.slot.upgrade() else { return };
        // A task that was replaced leaves the caches to its successor.
        let retired = slot.lock().take_if(|task| task.number == self.number);
        if retired.is_some() {
            self.passes.interrupt();
        }
    }
}
