//! The caches of a source, and the task that keeps them up to date.

use std::{
    collections::BTreeSet,
    future::pending,
    pin::pin,
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use cascache_core::{
    BoxFuture, Error,
    source::{Subscriber, Subscription},
};
use futures_util::{
    StreamExt,
    future::{join3, select},
    stream::FuturesUnordered,
};
use parking_lot::Mutex;
use tokio::{
    runtime::{self, Handle},
    sync::Notify,
    task::AbortHandle,
    time::{Instant, sleep, timeout},
};

use super::{
    database::Database,
    feed::{Feed, SILENCE},
    gate::{Gate, name_slot, namespace_slot},
    pass::{Mode, Pass},
    turn::Turn,
};
use crate::Dialect;

const LONGEST_PRUNE_INTERVAL: Duration = Duration::from_secs(60);

/// What the handles of a source and its caches share. Its task ends when the last is dropped.
pub(super) struct Follower<DB: Dialect> {
    pub(super) database: Arc<Database<DB>>,
    pub(super) gate: Arc<Gate>,
    /// On SQLite, an `id` up to which every row of the log is known to be committed.
    pub(super) committed: AtomicU64,
    /// Its name as a leader. A clash would only make two processes do the same work.
    me: u32,
    feeds: Mutex<Vec<Weak<Feed>>>,
    task: Mutex<Option<Task>>,
    wake: Arc<Notify>,
}

struct Task {
    /// Tells it from the tasks that it replaced.
    number: u64,
    /// It is `None` while the task is being spawned.
    handle: Option<AbortHandle>,
    runtime: runtime::Id,
    last_beat: Instant,
}

impl<DB: Dialect> Follower<DB> {
    pub(super) async fn start(database: Database<DB>) -> Result<Arc<Self>, Error> {
        let follower = Arc::new(Self {
            database: Arc::new(database),
            gate: Arc::default(),
            committed: AtomicU64::new(0),
            me: fastrand::u32(1..),
            feeds: Mutex::default(),
            task: Mutex::default(),
            wake: Arc::default(),
        });
        follower.pass(Vec::new(), Mode::Background).await?;
        follower.keep_running();
        Ok(follower)
    }

    pub(super) fn subscribe(self: &Arc<Self>, cache: &Arc<dyn Subscriber>) -> Box<Subscribed<DB>> {
        let feed = Arc::new(Feed::new(cache, &self.database.options));
        // It may load from another cache of its namespace, so it must not start ahead of one.
        let siblings = self.feeds().into_iter().filter(|other| other.namespace == feed.namespace);
        let cursors = siblings.filter_map(|other| other.state.lock().cursor.clone());
        let earliest = cursors.reduce(|a, b| if a.position.covers(&b.position) { b } else { a });
        if !cache.shares_fences() {
            feed.state.lock().cursor = earliest;
        }
        self.feeds.lock().push(Arc::downgrade(&feed));
        self.keep_running();
        self.wake.notify_one();
        Box::new(Subscribed { follower: Arc::clone(self), feed })
    }

    pub(super) fn feeds(&self) -> Vec<Arc<Feed>> {
        let mut feeds = self.feeds.lock();
        feeds.retain(|feed| feed.strong_count() > 0);
        feeds.iter().filter_map(Weak::upgrade).collect()
    }

    pub(super) async fn pass(&self, turns: Vec<Turn>, mode: Mode) -> Result<(), Error> {
        let position = Pass::run(&self.database, turns, mode, self.me).await?;
        self.committed.store(position.next.saturating_sub(1), Ordering::Relaxed);
        Ok(())
    }

    /// Starts the task in the caller's runtime, if its own has ended or is not being driven.
    pub(super) fn keep_running(self: &Arc<Self>) {
        let Ok(runtime) = Handle::try_current() else { return };
        let is_running =
            |task: &Task| task.runtime == runtime.id() || task.last_beat.elapsed() < SILENCE;
        let mut current = self.task.lock();
        if current.as_ref().is_some_and(is_running) || self.database.runner.pool.is_closed() {
            return;
        }
        let (number, last_beat) = (fastrand::u64(..), Instant::now());
        let replaced =
            current.replace(Task { number, handle: None, runtime: runtime.id(), last_beat });
        // A runtime that is shutting down drops the task at once, and that takes the lock.
        drop(current);
        drop(replaced);
        self.distrust();
        let handle = runtime.spawn(Running(Arc::downgrade(self), number).run()).abort_handle();
        match self.task.lock().as_mut().filter(|task| task.number == number) {
            Some(task) => task.handle = Some(handle),
            None => handle.abort(),
        }
    }

    fn distrust(&self) {
        self.feeds().iter().for_each(|feed| feed.distrust());
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        if let Some(handle) = &self.handle {
            handle.abort();
        }
    }
}

/// The task. If it ends with its runtime, the caches give no hit until another has caught up.
struct Running<DB: Dialect>(Weak<Follower<DB>>, u64);

impl<DB: Dialect> Running<DB> {
    async fn run(self) {
        join3(self.follow(), self.prune(), self.beat()).await;
    }

    /// The follower, until it is dropped or its pool is closed.
    fn follower(&self) -> Option<Arc<Follower<DB>>> {
        self.0.upgrade().filter(|follower| !follower.database.runner.pool.is_closed())
    }

    /// Starts a pass at each interval for the caches that are in none, so that no cache waits for
    /// another's store or loader.
    async fn follow(&self) {
        let mut passes = FuturesUnordered::new();
        while let Some(follower) = self.follower() {
            for turns in Turn::take_all(follower.feeds(), self.1, &follower.wake) {
                let follower = Arc::clone(&follower);
                // Each cache reports its own failure.
                passes.push(async move { _ = follower.pass(turns, Mode::Background).await });
            }
            let (pause, wake) = (follower.database.options.poll_interval, follower.wake.clone());
            drop(follower);
            let drive = async {
                while passes.next().await.is_some() {}
                pending::<()>().await;
            };
            select(pin!(timeout(pause, wake.notified())), pin!(drive)).await;
        }
    }

    async fn prune(&self) {
        while let Some(retention) = self.follower().map(|it| it.database.options.retention) {
            sleep(LONGEST_PRUNE_INTERVAL.min(retention / 4)).await;
            if let Some(database) = self.follower().map(|it| Arc::clone(&it.database)) {
                // Old rows do no harm, so a failure can wait for the next turn.
                _ = database.prune().await;
            }
        }
    }

    async fn beat(&self) {
        while let Some(follower) = self.follower() {
            if let Some(task) = &mut *follower.task.lock() {
                task.last_beat = Instant::now();
            }
            follower.feeds().iter().for_each(|feed| feed.beat());
            drop(follower);
            sleep(SILENCE / 4).await;
        }
    }
}

impl<DB: Dialect> Drop for Running<DB> {
    fn drop(&mut self) {
        let Some(follower) = self.0.upgrade() else { return };
        // A task that was replaced leaves the caches to its successor.
        let retired = follower.task.lock().take_if(|task| task.number == self.1);
        if retired.is_some() {
            follower.distrust();
        }
    }
}

/// What a cache holds of its source.
pub(super) struct Subscribed<DB: Dialect> {
    follower: Arc<Follower<DB>>,
    feed: Arc<Feed>,
}

impl<DB: Dialect> Subscription for Subscribed<DB> {
    fn is_current(&self) -> BoxFuture<'_, bool> {
        Box::pin(async {
            self.follower.keep_running();
            !self.follower.database.runner.pool.is_closed() && self.feed.is_current().await
        })
    }

    fn probe<'a>(
        &'a self,
        keys: &'a [&'a str],
        tags: &'a [&'a str],
    ) -> BoxFuture<'a, Result<bool, Error>> {
        let mut slots = BTreeSet::from([namespace_slot(&self.feed.namespace)]);
        slots.extend(keys.iter().chain(tags).copied().map(name_slot));
        Box::pin(self.follower.gate.probe(&self.follower.database, slots))
    }

    fn loader_added(&self) {
        if self.feed.survey_stack() {
            self.follower.wake.notify_one();
        }
    }
}
