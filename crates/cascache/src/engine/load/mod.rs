//! The load path.
//!
//! A call goes in rounds until each key has an answer: it [surveys](survey) the cache, then
//! [leads or shares](round) a load for what is left. A key comes back for another round only when
//! the load it waited for had nothing to give it, or its fence moved before its load began.

mod ancestry;
mod claims;
mod flights;
mod held_errors;
mod lead;
mod need;
mod round;
mod source;
mod survey;

use std::{
    sync::{Arc, atomic::AtomicU32},
    time::Duration,
};

use cascache_core::{BoxFuture, Error, event::EventKind};
use flights::Flights;
use held_errors::HeldErrors;
use need::Want;
pub(crate) use source::{Load, Loaded, Source, Upstream, Wanted, load_error};
use survey::FirstLook;
use tokio::{sync::Semaphore, time::Instant};

use super::{Answer, Call, Engine, read::Seen};
use crate::{
    outcome::Origin,
    storage::{Many, Value, many},
};

/// How long waiters trust a leader when no `load_timeout` says how long a load may take.
const DEFAULT_PATIENCE: Duration = Duration::from_secs(5);

/// What a leader gets on top of `load_timeout` for its calls to the store.
const STORE_ALLOWANCE: Duration = Duration::from_secs(1);

pub(crate) struct LoadPolicy {
    pub(crate) shares: bool,
    pub(crate) per_key: usize,
    pub(crate) concurrent: Option<usize>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) takeover_after: Option<Duration>,
    pub(crate) across_replicas: Option<Duration>,
    pub(crate) held_errors: Option<HeldErrors>,
}

impl Default for LoadPolicy {
    fn default() -> Self {
        Self {
            shares: true,
            per_key: 1,
            concurrent: None,
            timeout: None,
            takeover_after: None,
            across_replicas: None,
            held_errors: None,
        }
    }
}

impl LoadPolicy {
    pub(crate) fn hold_errors(
        &mut self,
        period: Duration,
        chosen: impl Fn(&Error) -> bool + Send + Sync + 'static,
    ) {
        self.held_errors = Some(HeldErrors::new(period, chosen));
    }

    fn patience(&self) -> Duration {
        let load =
            self.timeout.map_or(DEFAULT_PATIENCE, |limit| limit.saturating_add(STORE_ALLOWANCE));
        let load = self.takeover_after.unwrap_or(load);
        load.saturating_add(self.across_replicas.unwrap_or_default())
    }
}

/// What the loading calls of one cache share.
pub(super) struct Loads<V> {
    flights: Arc<Flights<V>>,
    turns: Option<Semaphore>,
    miss_streak: AtomicU32,
}

impl<V: Value> Loads<V> {
    pub(super) fn new(policy: &LoadPolicy) -> Self {
        Self {
            flights: Arc::new(Flights::new(policy.patience())),
            turns: policy.concurrent.map(|turns| Semaphore::new(turns.min(Semaphore::MAX_PERMITS))),
            miss_streak: AtomicU32::new(0),
        }
    }

    pub(super) fn in_flight(&self) -> usize {
        self.flights.len()
    }
}

/// The state of one loading call.
struct Progress<'a, V> {
    engine: &'a Arc<Engine<V>>,
    keys: &'a [&'a str],
    call: Call,
    /// The shortcut has already drawn the key for an early refresh.
    drawn: bool,
    wants: Many<Want>,
    answers: Many<Option<Answer<V>>>,
    first_job: Option<Instant>,
}

impl<V: Value> Progress<'_, V> {
    async fn finish(
        mut self,
        mut taken: Option<FirstLook<V>>,
        mut source: Source<'_, V>,
    ) -> Result<Many<Answer<V>>, Error> {
        while !self.wants.is_empty() {
            let needs = self.survey(taken.take()).await;
            if !needs.is_empty() {
                self.round(needs, &mut source).await?;
            }
        }
        Ok(self.answers.into_iter().flatten().collect())
    }

    fn answer(&mut self, want: Want, answer: Answer<V>) {
        self.answers[want.index] = Some(answer);
    }

    /// Answers from the cache. That is a hit, unless the caller has already had to wait.
    fn serve(&mut self, want: Want, answer: Answer<V>, near: bool) {
        let key = self.keys[want.index];
        match answer.origin {
            _ if want.missed => {}
            Origin::Fresh => self.engine.observer.fresh_hit(key, near),
            _ => self.engine.observer.emit(Some(key), EventKind::Hit { aged: true, near }),
        }
        self.answer(want, answer);
    }
}

impl<V: Value> Engine<V> {
    /// An answer for each key, in order. Only bad options and the loader can make it fail.
    pub(crate) fn load<'a, 's: 'a>(
        self: &'a Arc<Self>,
        keys: &'a [&'a str],
        call: Call,
        drawn: bool,
        source: Source<'s, V>,
    ) -> BoxFuture<'a, Result<Many<Answer<V>>, Error>> {
        Box::pin(async move {
            call.options.check()?;
            let mut taken = None;
            if !self.is_off() && !keys.is_empty() {
                let look = taken.insert(self.first_look(keys, &call).await);
                // Most calls end here, before the much larger state of a load is allocated.
                if let Some(hits) = self.plain_hits(keys, &mut look.0.seen) {
                    return Ok(hits);
                }
            }
            let wants = many((0..keys.len()).map(|index| Want { index, ..Want::default() }));
            let answers = many(keys.iter().map(|_| None));
            let progress =
                Progress { engine: self, keys, call, drawn, wants, answers, first_job: None };
            Box::pin(progress.finish(taken, source)).await
        })
    }

    /// The answers, if all keys are fresh and none can be drawn for an early refresh.
    fn plain_hits(&self, keys: &[&str], seen: &mut [Seen<V>]) -> Option<Many<Answer<V>>> {
        if self.policy.ages.refreshes_early() || !seen.iter().all(|seen| seen.age.is_fresh()) {
            return None;
        }
        let mut hits = Many::with_capacity(keys.len());
        for (key, Seen { found, .. }) in keys.iter().zip(seen) {
            self.observer.fresh_hit(key, found.near);
            hits.push(Answer::cached(found.record.take()?, true));
        }
        Some(hits)
    }

    /// Whether loading calls go straight to their loader.
    fn is_off(&self) -> bool {
        self.is_disabled() || self.is_closed()
    }
}
