//! A leader's work: wait for a permit, look again, call the loader, store, and end the flights.

use std::sync::Arc;

use cascache_core::{
    ActivityKind, BoxFuture, Error, ErrorKind, Life, Tag,
    event::{EventKind, LoadReason},
};
use tokio::time::{Instant, timeout};

use super::{
    Load, Loaded, Wanted,
    ancestry::Ancestry,
    flights::Outcome,
    state::{History, KeyState, Lead, Moves},
};
use crate::{
    engine::{Answer, Call, Engine, ages::Age, read::Look},
    observer::only,
    outcome::Origin,
    storage::{Many, Value},
};

/// A key whose fence keeps moving is loaded all the same after this many fresh starts.
const MAX_RESTARTS: u8 = 2;

/// It owns all that it needs, so that it can run in a task of its own.
pub(super) struct Job<V> {
    pub(super) engine: Arc<Engine<V>>,
    pub(super) call: Call,
    pub(super) ancestry: Ancestry,
    /// The wait for other replicas counts from here.
    pub(super) began: Instant,
}

impl<V: Value> Job<V> {
    pub(super) fn run<'a>(
        &'a self,
        leads: Vec<Lead<V>>,
        loader: &'a mut dyn Load<V>,
    ) -> BoxFuture<'a, Moves<V>> {
        match self.engine.policy.loads.across_replicas {
            Some(max_wait) => Box::pin(self.load_among_replicas(leads, loader, max_wait)),
            None => Box::pin(self.load(leads, loader)),
        }
    }

    pub(super) async fn load(&self, mut leads: Vec<Lead<V>>, loader: &mut dyn Load<V>) -> Moves<V> {
        let Engine { loads, policy, observer, .. } = &*self.engine;
        // A load inside another needs no permit, or the outer ones could take them all.
        let permits = loads.permits.as_ref().filter(|_| !self.ancestry.is_inside(self.engine.id()));
        let queued = permits.is_some_and(|permits| permits.available_permits() == 0);
        let permit = match permits {
            Some(permits) => permits.acquire().await.ok(),
            None => None,
        };
        let may_be_filled = |(miss, leader): &Lead<V>| {
            miss.unfilled_at != Some(loads.flights.fills.of(leader.key()))
        };
        let mut moves = Moves::new();
        if queued || policy.loads.across_replicas.is_some() || leads.iter().any(may_be_filled) {
            (leads, moves) = Box::pin(self.look_again(leads)).await;
        }
        if !leads.is_empty() {
            let loaded_at = observer.now().wall();
            let loaded = self.call_loader(&leads, loader).await;
            drop(permit);
            moves.extend(match loaded {
                Ok(loaded) => {
                    let (now, ttl) = (observer.now().wall(), self.call.options.ttl);
                    let life = |it: &Loaded<V>| {
                        policy.ages.life(it.value.as_ref(), ttl, loaded_at, now, it.limit)
                    };
                    let lives = loaded.iter().map(life).collect();
                    self.succeed(leads, loaded, lives).await
                }
                Err(error) => self.fail(leads, &error),
            });
        }
        moves
    }

    /// Returns the keys that still need their load, and moves on those that have been filled or
    /// whose fence has moved.
    pub(super) async fn look_again(&self, leads: Vec<Lead<V>>) -> (Vec<Lead<V>>, Moves<V>) {
        let (fenced, mut left): (Vec<_>, Vec<_>) =
            leads.into_iter().partition(|(miss, _)| miss.stamp.is_some());
        let keys: Vec<&str> = fenced.iter().map(|(_, leader)| leader.key()).collect();
        let found = self.engine.inspect(&keys, &self.call, Look::Read, Age::is_fresh).await;
        let (mut found, mut moves) = (found.unwrap_or_default().into_iter(), Moves::new());
        for (miss, leader) in fenced {
            let state = found.next().and_then(|mut cached| {
                let early = miss.replaces.filter(|_| miss.reason == LoadReason::Early);
                let fence = miss.stamp.as_ref().map(|stamp| stamp.fence());
                let moved = !cached.found.unknown && cached.found.fence != fence;
                // A batch would have to call its loader twice, so it loads and stores nothing.
                let restarts = self.call.batch.is_none() && miss.history.restarts < MAX_RESTARTS;
                let history = History { restarts: miss.history.restarts + 1, ..miss.history };
                let filled = cached.take_if(Age::is_fresh).filter(|answer| answer.limit != early);
                let restart = (moved && restarts).then_some(KeyState::Unread(history));
                filled.map(KeyState::Answered).or(restart)
            });
            match state {
                Some(state) => {
                    leader.dismiss();
                    moves.push((miss.index, state));
                }
                None => left.push((miss, leader)),
            }
        }
        left.sort_unstable_by_key(|(miss, _)| miss.index);
        (left, moves)
    }

    async fn call_loader(
        &self,
        leads: &[Lead<V>],
        loader: &mut dyn Load<V>,
    ) -> Result<Vec<Loaded<V>>, Error> {
        let Engine { observer, policy, .. } = &*self.engine;
        let mut wanted = Vec::with_capacity(leads.len());
        for (miss, leader) in leads {
            let tags = match &miss.stamp {
                Some(stamp) => stamp.tags().iter().map(Tag::name).collect(),
                None => self.call.options.tags().iter().map(String::as_str).collect(),
            };
            wanted.push(Wanted { key: leader.key(), tags });
        }
        let keys = Wanted::keys(&wanted);
        let key = only(&keys).map(|_| wanted[0].key);
        let missed = leads.iter().any(|(miss, _)| miss.reason == LoadReason::Miss);
        let reason = if missed { LoadReason::Miss } else { leads[0].0.reason };

        let started = observer.now().monotonic();
        let load = async {
            let Some(limit) = policy.loads.timeout else { return loader.load(&wanted).await };
            timeout(limit, loader.load(&wanted)).await.unwrap_or_else(|_| {
                let message = format!("the loader ran past load_timeout ({limit:?})");
                Err(Error::new(ErrorKind::LoadTimeout, message))
            })
        };
        let load = self.ancestry.enter(self.engine.id(), keys, load);
        let loaded = observer.traced(ActivityKind::Load(reason), key, leads.len(), load).await;
        let duration = observer.now().monotonic().since(started);
        let error = loaded.as_ref().err().cloned();
        observer.emit(key, EventKind::Load { reason, keys: leads.len(), duration, error });
        loaded
    }

    fn fail(&self, leads: Vec<Lead<V>>, error: &Error) -> Moves<V> {
        if let Some(held) = &self.engine.policy.loads.held_errors {
            let stamps = leads.iter().filter_map(|(miss, _)| miss.stamp.as_ref());
            held.hold(stamps, error, self.engine.observer.now().monotonic());
        }
        let fail = |(miss, mut leader): Lead<V>| {
            leader.resolve(Outcome::Failed(error.clone()));
            (miss.index, KeyState::Failed(miss, error.clone()))
        };
        leads.into_iter().map(fail).collect()
    }

    /// Stores what was loaded. The caller and the waiters get their values whatever happens here.
    async fn succeed(
        &self,
        mut leads: Vec<Lead<V>>,
        loaded: Vec<Loaded<V>>,
        lives: Many<Option<Life>>,
    ) -> Moves<V> {
        let mut answers = Many::with_capacity(leads.len());
        for (((miss, leader), loaded), life) in leads.iter_mut().zip(loaded).zip(&lives) {
            let Loaded { value, limit, private } = loaded;
            // A value that this layer does not keep is not kept above it either.
            let limit = life.or(if value.is_some() { Some(Life::ENDED) } else { limit });
            let (origin, stamp) = (Origin::Loaded, miss.stamp.clone());
            let answer = Arc::new(Answer { value, origin, near: false, stamp, limit, private });
            leader.resolve(Outcome::Loaded(Arc::clone(&answer)));
            answers.push(answer);
        }

        let (mut fills, mut replacing) = (Many::new(), Many::new());
        // Entries that the source has contradicted, and that nothing will overwrite.
        let mut outdated = Vec::new();
        for (((miss, leader), answer), life) in leads.iter().zip(&answers).zip(lives) {
            if let (Some(stamp), Some(life), false) = (&answer.stamp, life, answer.private) {
                replacing.push(miss.replaces.is_some());
                fills.push(self.engine.fill(leader.key(), answer.value.as_ref(), stamp, life));
            } else if miss.replaces.is_some() {
                outdated.push(leader.key());
            }
        }
        let as_set = self.call.batch == Some(fills.len());
        if !fills.is_empty()
            && let Ok(written) = self.engine.store(&fills, as_set).await
        {
            let unwritten =
                (0..fills.len()).filter(|&at| replacing[at] && written.fills[at].is_err());
            outdated.extend(unwritten.map(|at| fills[at].key));
        }
        _ = self.engine.remove(&outdated).await;
        drop(fills);

        let answered = |((miss, leader), answer): (Lead<V>, _)| {
            drop(leader);
            (miss.index, KeyState::Answered(Arc::unwrap_or_clone(answer)))
        };
        leads.into_iter().zip(answers).map(answered).collect()
    }
}
