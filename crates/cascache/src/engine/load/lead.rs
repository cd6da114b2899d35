//! A leader's work: claim, wait for a turn, look again, load, store, and release the waiters.

use std::{sync::Arc, time::Duration};

use cascache_core::{
    ActivityKind, Error, ErrorKind, Life, Tag,
    event::{EventKind, LoadReason},
};
use tokio::{
    sync::SemaphorePermit,
    time::{Instant, sleep, timeout},
};

use super::{
    Load, Loaded, Upstream, Wanted,
    ancestry::Ancestry,
    flights::{Landing, Pilot},
    need::Need,
};
use crate::{
    engine::{Answer, Call, Engine, ages::Age, read::Look},
    observer::only,
    outcome::Origin,
    storage::{Many, Value},
};

/// The pauses between looks while another replica loads. They double from the first to the last.
const FIRST_POLL: Duration = Duration::from_millis(2);
const LAST_POLL: Duration = Duration::from_millis(50);

/// A key whose fence keeps moving is loaded all the same after this many fresh starts.
const MAX_RESTARTS: u8 = 2;

pub(super) struct Lead<V: Clone> {
    pub(super) pilot: Pilot<V>,
    pub(super) need: Need<V>,
    /// It is a refresh, which can be left to another replica.
    pub(super) optional: bool,
}

pub(super) enum Outcome<V> {
    Answered(Answer<V>),
    Failed(Error),
    /// The loader was not called, and the key needs a new snapshot.
    Restart,
}

pub(super) type Outcomes<V> = Vec<(Need<V>, Outcome<V>)>;

/// It owns all that it needs, so that it can run in a task of its own.
pub(super) struct Job<V> {
    pub(super) engine: Arc<Engine<V>>,
    pub(super) call: Call,
    pub(super) ancestry: Ancestry,
    /// When the call first needed a load. The wait for other replicas counts from here.
    pub(super) began: Instant,
}

impl<V: Value> Job<V> {
    pub(super) async fn run_owned(
        self,
        leads: Vec<Lead<V>>,
        mut upstream: Arc<dyn Upstream<V>>,
    ) -> Outcomes<V> {
        self.run(leads, &mut upstream).await
    }

    pub(super) async fn run(
        self,
        mut leads: Vec<Lead<V>>,
        loader: &mut dyn Load<V>,
    ) -> Outcomes<V> {
        let mut outcomes = Vec::with_capacity(leads.len());
        let mut pause = FIRST_POLL;
        loop {
            let (mut theirs, claims) = self.claim(&mut leads, &mut outcomes).await;
            if !leads.is_empty() {
                let (permit, waited) = self.turn().await;
                let shared = self.engine.policy.loads.across_replicas.is_some();
                if waited || shared || leads.iter().any(|lead| self.may_be_filled(lead)) {
                    Box::pin(self.look_again(&mut leads, &mut outcomes)).await;
                }
                if !leads.is_empty() {
                    self.load(leads, loader, permit, &mut outcomes).await;
                }
                self.release(&claims).await;
            }
            if theirs.is_empty() {
                return outcomes;
            }
            sleep(pause).await;
            pause = LAST_POLL.min(2 * pause);
            Box::pin(self.look_again(&mut theirs, &mut outcomes)).await;
            leads = theirs;
        }
    }

    /// A place among the cache's concurrent loads, and whether it had to be waited for. A load
    /// inside another needs none, or the outer ones could take them all.
    async fn turn(&self) -> (Option<SemaphorePermit<'_>>, bool) {
        match &self.engine.loads.turns {
            Some(turns) if !self.ancestry.is_inside(self.engine.id()) => {
                match turns.try_acquire() {
                    Ok(permit) => (Some(permit), false),
                    Err(_) => (turns.acquire().await.ok(), true),
                }
            }
            _ => (None, false),
        }
    }

    /// Whether somebody may have filled the key since its snapshot.
    fn may_be_filled(&self, Lead { pilot, need, .. }: &Lead<V>) -> bool {
        need.stamp.is_some()
            && need.unfilled_at != Some(self.engine.loads.flights.landings(&pilot.key))
    }

    /// Takes out of `leads` those that have been filled, or whose fence has moved.
    async fn look_again(&self, leads: &mut Vec<Lead<V>>, outcomes: &mut Outcomes<V>) {
        let fenced = leads.iter().filter(|lead| lead.need.stamp.is_some());
        let keys: Vec<&str> = fenced.map(|lead| lead.pilot.key.as_str()).collect();
        if keys.is_empty() {
            return;
        }
        let looked = self.engine.inspect(&keys, &self.call, Look::Read, Age::is_fresh).await;
        let Ok(sighting) = looked else { return };
        let mut sightings = sighting.seen.into_iter();
        // A batch would have to call its loader twice, so it loads the key and stores nothing.
        let may_restart =
            |need: &Need<V>| self.call.batch.is_none() && need.want.restarts < MAX_RESTARTS;
        for mut lead in std::mem::take(leads) {
            let need = &mut lead.need;
            let Some((stamp, mut seen)) =
                need.stamp.as_ref().and_then(|it| Some((it, sightings.next()?)))
            else {
                leads.push(lead);
                continue;
            };
            let moved = !seen.found.unknown && seen.found.fence != Some(stamp.fence());
            let early = need.replaces.filter(|_| need.reason == LoadReason::Early);
            let outcome =
                match seen.take_if(Age::is_fresh).filter(|record| Some(record.life) != early) {
                    Some(record) => Outcome::Answered(Answer::cached(record, true)),
                    None if moved && may_restart(need) => Outcome::Restart,
                    None => {
                        leads.push(lead);
                        continue;
                    }
                };
            lead.pilot.dismiss();
            outcomes.push((lead.need, outcome));
        }
    }

    async fn load(
        &self,
        mut leads: Vec<Lead<V>>,
        loader: &mut dyn Load<V>,
        permit: Option<SemaphorePermit<'_>>,
        outcomes: &mut Outcomes<V>,
    ) {
        let Engine { observer, policy, .. } = &*self.engine;
        let loaded_at = observer.now().wall();
        let loaded = self.call_loader(&leads, loader).await;
        drop(permit);

        let now = observer.now();
        let mut unshared = Vec::new();
        match loaded {
            Ok(loaded) => {
                let mut lives = Many::with_capacity(leads.len());
                for (at, (Lead { pilot, need, .. }, loaded)) in
                    leads.iter_mut().zip(loaded).enumerate()
                {
                    let Loaded { value, limit, private } = loaded;
                    let ttl = self.call.options.ttl;
                    let life = policy.ages.life(value.as_ref(), ttl, loaded_at, now.wall(), limit);
                    lives.push(life);
                    // A value that this layer does not keep is not kept above it either.
                    let limit = life.or(if value.is_some() { Some(Life::ENDED) } else { limit });
                    let stamp = need.stamp.clone();
                    let answer = Answer { value, origin: Origin::Loaded, stamp, limit, private };
                    if private {
                        pilot.landing = Landing::Private;
                        unshared.push((at, answer));
                    } else {
                        // From here on the waiters get the value, even if this job is dropped.
                        pilot.landing = Landing::Loaded(answer);
                    }
                }
                self.store(&leads, &lives).await;
            }
            Err(error) => {
                if let Some(held) = &policy.loads.held_errors {
                    let stamps = leads.iter().filter_map(|lead| lead.need.stamp.as_ref());
                    held.hold(stamps, &error, now.monotonic());
                }
                leads
                    .iter_mut()
                    .for_each(|lead| lead.pilot.landing = Landing::Failed(error.clone()));
            }
        }

        let mut unshared = unshared.into_iter().peekable();
        for (at, Lead { pilot, need, .. }) in leads.into_iter().enumerate() {
            let outcome = match (pilot.land(), unshared.next_if(|(place, _)| *place == at)) {
                (Landing::Loaded(answer), _) | (_, Some((_, answer))) => Outcome::Answered(answer),
                (Landing::Failed(error), _) => Outcome::Failed(error),
                _ => Outcome::Failed(Error::new(ErrorKind::Load, "the loader left a key out")),
            };
            outcomes.push((need, outcome));
        }
    }

    async fn call_loader(
        &self,
        leads: &[Lead<V>],
        loader: &mut dyn Load<V>,
    ) -> Result<Vec<Loaded<V>>, Error> {
        let Engine { observer, policy, .. } = &*self.engine;
        let wanted: Vec<Wanted<'_>> = leads.iter().map(|lead| self.wanted(lead)).collect();
        let keys: Vec<String> = leads.iter().map(|lead| lead.pilot.key.clone()).collect();
        let key = only(&keys).map(|_| wanted[0].key);
        let reasons = || leads.iter().map(|lead| lead.need.reason);
        let reason =
            reasons().find(|&reason| reason == LoadReason::Miss).unwrap_or(leads[0].need.reason);

        let started = observer.now().monotonic();
        let load = async {
            match policy.loads.timeout {
                None => loader.load(&wanted).await,
                Some(limit) => timeout(limit, loader.load(&wanted)).await.unwrap_or_else(|_| {
                    let message = format!("the loader ran past load_timeout ({limit:?})");
                    Err(Error::new(ErrorKind::LoadTimeout, message))
                }),
            }
        };
        let load = self.ancestry.enter(self.engine.id(), keys, load);
        let loaded = observer.traced(ActivityKind::Load(reason), key, leads.len(), load).await;
        let duration = observer.now().monotonic().since(started);
        let error = loaded.as_ref().err().cloned();
        observer.emit(key, EventKind::Load { reason, keys: leads.len(), duration, error });
        loaded
    }

    fn wanted<'a>(&'a self, lead: &'a Lead<V>) -> Wanted<'a> {
        let tags = match &lead.need.stamp {
            Some(stamp) => stamp.tags().iter().map(Tag::name).collect(),
            None => self.call.options.tags().iter().map(String::as_str).collect(),
        };
        Wanted { key: &lead.pilot.key, tags }
    }

    /// Stores what was loaded. The caller gets its values whatever happens here.
    async fn store(&self, leads: &[Lead<V>], lives: &[Option<Life>]) {
        let engine = &self.engine;
        let (mut fills, mut replacing) = (Many::with_capacity(leads.len()), Many::new());
        // Entries that the source has contradicted, and that nothing will overwrite.
        let mut outdated = Vec::new();
        for (Lead { pilot, need, .. }, life) in leads.iter().zip(lives) {
            match (&pilot.landing, life) {
                (Landing::Loaded(Answer { value, stamp: Some(stamp), .. }), Some(life)) => {
                    replacing.extend(need.replaces.map(|_| fills.len()));
                    fills.push(engine.fill(&pilot.key, value.as_ref(), stamp, *life));
                }
                _ => outdated.extend(need.replaces.map(|_| pilot.key.as_str())),
            }
        }
        if !fills.is_empty()
            && let Ok(written) = engine.store(&fills, self.call.batch == Some(fills.len())).await
        {
            let unwritten = replacing.into_iter().filter(|&at| written.fills[at].is_err());
            outdated.extend(unwritten.map(|at| fills[at].key));
        }
        _ = engine.remove(&outdated).await;
    }
}
