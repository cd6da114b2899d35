//! Waiting for a pass: a strict read does so for its own caches, and `sync` for all of them.
//!
//! A waiter only watches. Dropping one changes nothing for the pass or for the others.

use std::{
    pin::pin,
    sync::{Arc, Weak},
    time::Duration,
};

use cascache_core::{Error, ErrorKind};
use tokio::{task::yield_now, time::timeout};

use super::{cache::FollowedCache, follower::Follower, lag::SILENCE};
use crate::watch::WatchDialect;

const UNFIT_STACK: &str = "a strict read gives no hit, since a layer was not built with this source, \
                           has a loader that keeps values, or is shared and above a local layer";

/// What a waiter does about a cache that was failing before its pass.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Waiter {
    /// It gives up at once, so that an outage neither delays reads nor adds a query to each.
    Read,
    /// It has the pass try again.
    Sync,
}

impl<DB: WatchDialect> Follower<DB> {
    /// The number of a pass that has not begun yet.
    pub(crate) fn next_pass(&self) -> u64 {
        self.passes.schedule.next()
    }

    /// Whether `cache` and the layers above and below it reach `pass` within the timeout.
    pub(crate) async fn reaches(&self, cache: &FollowedCache, pass: u64) -> bool {
        let is_handed_over = self.passes.schedule.has_handed_over(pass);
        let (related, is_unfit, has_reached) = {
            let state = cache.state.lock();
            let related = state.layers.related.iter().filter_map(Weak::upgrade);
            let has_reached = is_handed_over && state.is_calm() || state.has_reached(pass);
            (related.collect::<Vec<_>>(), state.layers.fault.is_some(), has_reached)
        };
        if is_unfit {
            cache.warn(UNFIT_STACK);
            // The loader that was in the way may have been dropped.
            self.retry();
            return false;
        }
        if has_reached && related.is_empty() {
            return true;
        }
        let wait = async {
            want(&related, pass);
            self.wait_for(cache, pass, Waiter::Read).await?;
            self.wait_for_open(&related, pass, Waiter::Read).await
        };
        matches!(self.supervise(self.database().runner.timeout, wait).await, Some(Ok(())))
    }

    /// Returns once every cache has reached a pass that began after the call and checked the catalog.
    pub(crate) async fn sync(&self) -> Result<(), Error> {
        let (schedule, caches) = (&self.passes.schedule, self.caches());
        let pass = schedule.check_next();
        want(&caches, pass);
        let wait = async {
            while !schedule.has_ended(pass) {
                self.until_end_of(pass).await?;
            }
            schedule.failure_since(pass).map_or(Ok(()), Err)?;
            self.wait_for_open(&caches, pass, Waiter::Sync).await
        };
        self.supervise(Duration::MAX, wait).await.unwrap_or_else(|| Err(closed()))
    }

    /// Waits for each of the caches that is still open, and returns the first failure.
    async fn wait_for_open(
        &self,
        caches: &[Arc<FollowedCache>],
        pass: u64,
        waiter: Waiter,
    ) -> Result<(), Error> {
        let mut outcome = Ok(());
        for cache in caches {
            let reached = self.wait_for(cache, pass, waiter).await;
            if cache.subscriber().is_some() {
                outcome = outcome.and(reached);
            }
        }
        outcome
    }

    async fn wait_for(
        &self,
        cache: &FollowedCache,
        pass: u64,
        waiter: Waiter,
    ) -> Result<(), Error> {
        let schedule = &self.passes.schedule;
        let mut awaited = pass;
        loop {
            // A pass hands over before it ends, so these are asked before the state is read.
            let has_ended = schedule.has_ended(awaited);
            let is_handed_over = schedule.has_handed_over(pass);
            let changed = cache.changed.notified();
            let (has_reached, failure, is_catching_up, is_reporting) = {
                let mut state = cache.state.lock();
                state.wanted = state.wanted.max(pass);
                let is_catching_up = state.catch_up.running_in.is_some();
                let is_reporting = waiter == Waiter::Sync && state.events_under_way > 0;
                let has_reached = is_handed_over && state.is_calm() || state.has_reached(pass);
                (has_reached, state.failure.clone(), is_catching_up, is_reporting)
            };
            match failure {
                _ if is_reporting => changed.await,
                _ if has_reached => return Ok(()),
                Some((failed, error)) if failed >= pass => return Err(error),
                Some((_, error)) if waiter == Waiter::Read => {
                    self.retry();
                    return Err(error);
                }
                _ if !has_ended => self.until_end_of(awaited).await?,
                _ if cache.subscriber().is_none() => return Err(closed()),
                _ if is_catching_up => changed.await,
                // It came too late for that pass, or its steps were left to another process.
                Some(_) => awaited = schedule.check_next(),
                None => awaited = schedule.next(),
            }
        }
    }

    /// Asks for the pass, and sleeps until it has ended. It may wake sooner.
    async fn until_end_of(&self, pass: u64) -> Result<(), Error> {
        let schedule = &self.passes.schedule;
        let end = schedule.end_of(pass);
        if self.passes.is_closed() {
            return Err(closed());
        }
        if schedule.request(pass) || schedule.is_interrupted() {
            self.keep_running();
        }
        // A runtime that is shutting down drops each new task at once, which wakes `end` again.
        if schedule.is_interrupted() {
            yield_now().await;
        }
        if !schedule.has_ended(pass) {
            end.await;
        }
        Ok(())
    }

    fn retry(&self) {
        if let Some(pass) = self.passes.schedule.retry() {
            self.passes.schedule.request(pass);
            self.keep_running();
        }
    }

    /// The result of `wait`, unless that takes longer than `limit`. Meanwhile it sees to it that
    /// the task is being driven. However long the process stalls, that counts as one slice of time.
    async fn supervise<T>(&self, limit: Duration, wait: impl Future<Output = T>) -> Option<T> {
        let slice = (limit / 4).clamp(Duration::from_millis(1), SILENCE / 2);
        let (mut wait, mut left) = (pin!(wait), limit);
        while !left.is_zero() {
            if let Ok(outcome) = timeout(slice, &mut wait).await {
                return Some(outcome);
            }
            left = left.saturating_sub(slice);
            self.keep_running();
        }
        None
    }
}

/// Keeps the steps of these caches up to `pass` from being left to another process.
fn want(caches: &[Arc<FollowedCache>], pass: u64) {
    for cache in caches {
        let mut state = cache.state.lock();
        state.wanted = state.wanted.max(pass);
    }
}

fn closed() -> Error {
    Error::new(ErrorKind::Store, "the source's pool or the cache has been closed")
}
