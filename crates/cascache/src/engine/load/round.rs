//! The second step of a round: for each key, lead a load, share one, or serve what there is.
//!
//! A caller finishes its own loads before it waits for others', so overlapping batches cannot
//! wait for each other.

use std::sync::Arc;

use cascache_core::{Error, ErrorKind, event::EventKind};
use tokio::time::Instant;

use super::{
    Progress, Source,
    ancestry::Ancestry,
    flights::{Basis, Flight, Landing, Pilot, Seat},
    lead::{Job, Lead, Outcome},
    need::{Need, Want},
};
use crate::{
    engine::{Answer, ages::Age, read::Look},
    storage::{Many, Value},
    tasks::joined,
};

/// The keys of one round, by what the caller does about them.
struct Roles<V: Clone> {
    leads: Vec<Lead<V>>,
    /// Refreshes that the caller starts but does not wait for.
    refreshes: Vec<Lead<V>>,
    /// Flights to wait for, and whether their result may be taken.
    waits: Vec<(Need<V>, Arc<Flight<V>>, bool)>,
    failures: Vec<(Need<V>, Error)>,
}

impl<V: Value> Progress<'_, V> {
    /// Answers the needs, or puts them back among the wants.
    pub(super) async fn round(
        &mut self,
        mut needs: Many<Need<V>>,
        source: &mut Source<'_, V>,
    ) -> Result<(), Error> {
        let engine = self.engine;
        let ancestry = Ancestry::current();
        if needs.iter().any(|need| ancestry.is_loading(engine.id(), self.keys[need.want.index])) {
            let message = "a loader asked the cache for a key that is waiting for that loader";
            return Err(Error::new(ErrorKind::Cycle, message));
        }
        if engine.loads.turns.is_some() && ancestry.is_inside(engine.id()) {
            // Another caller's load may be waiting for the turn that this one's ancestor holds.
            needs.iter_mut().for_each(|need| need.want.alone = true);
        }
        let Roles { leads, refreshes, waits, mut failures } =
            self.cast(needs, matches!(source, Source::Owned(_)));

        if let Source::Owned(upstream) = source
            && !refreshes.is_empty()
            && let Some(berth) = engine.tasks.try_berth()
        {
            berth.spawn(self.job(Ancestry::default()).run_owned(refreshes, upstream.clone()));
        } else {
            refreshes.into_iter().for_each(|lead| lead.pilot.dismiss());
        }

        if !leads.is_empty() {
            let job = self.job(ancestry);
            let outcomes = match source {
                Source::Borrowed(loader) => Box::pin(job.run(leads, &mut **loader)).await,
                Source::Owned(upstream) => {
                    let run = Box::pin(job.run_owned(leads, upstream.clone()));
                    match engine.tasks.try_berth() {
                        Some(berth) => joined(berth.spawn(run)).await?,
                        None => run.await,
                    }
                }
            };
            for (need, outcome) in outcomes {
                match outcome {
                    Outcome::Answered(answer) => self.answer(need.want, answer),
                    Outcome::Failed(error) => failures.push((need, error)),
                    Outcome::Restart => {
                        self.wants.push(Want { restarts: need.want.restarts + 1, ..need.want });
                    }
                }
            }
        }

        for (need, flight, shares) in waits {
            // The call has failed already, unless every failure has an entry to fall back on.
            if failures.last().is_some_and(|(need, _)| !need.has_fallback) {
                break;
            }
            let key = Some(self.keys[need.want.index]);
            match flight.landing().await {
                // Another caller's loader found nothing, but this caller needs a value.
                Landing::Loaded(Answer { value: None, .. }) if !self.call.accepts_absence => {
                    self.wants.push(Want { alone: true, ..need.want });
                }
                Landing::Private => self.wants.push(Want { alone: true, ..need.want }),
                Landing::Loaded(answer) if shares => {
                    engine.observer.emit(key, EventKind::LoadShared);
                    self.answer(need.want, answer);
                }
                Landing::Failed(error) if shares => failures.push((need, error)),
                Landing::Abandoned => {
                    engine.observer.emit(key, EventKind::LoadTakenOver);
                    self.wants.push(need.want);
                }
                _ => self.wants.push(need.want),
            }
        }
        if failures.is_empty() { Ok(()) } else { Box::pin(self.fall_back(failures)).await }
    }

    fn cast(&mut self, needs: Many<Need<V>>, in_background: bool) -> Roles<V> {
        let engine = self.engine;
        let mut roles = Roles {
            leads: Vec::with_capacity(needs.len()),
            refreshes: Vec::new(),
            waits: Vec::new(),
            failures: Vec::new(),
        };
        for mut need in needs {
            let held = engine.policy.loads.held_errors.as_ref().zip(need.stamp.as_ref());
            let held =
                held.and_then(|(held, stamp)| held.get(stamp, engine.observer.now().monotonic()));
            let seat = held.map_or_else(|| Ok(self.seat(&mut need)), Err);

            let leads_here = matches!(seat, Ok(Seat::Lead(_))) && !in_background;
            if let Some((answer, near)) = need.meanwhile.take_if(|_| !leads_here) {
                self.serve(need.want, answer, near);
                if let Ok(Seat::Lead(pilot)) = seat {
                    roles.refreshes.push(Lead { pilot, need, optional: true });
                }
                continue;
            }
            if !std::mem::replace(&mut need.want.missed, true) {
                engine.observer.emit(Some(self.keys[need.want.index]), EventKind::Miss);
            }
            match seat {
                Ok(Seat::Lead(pilot)) => {
                    roles.leads.push(Lead { pilot, optional: need.meanwhile.is_some(), need });
                }
                Ok(Seat::Share(flight)) => roles.waits.push((need, flight, true)),
                Ok(Seat::Queue(flight)) => roles.waits.push((need, flight, false)),
                Err(held) => roles.failures.push((need, held)),
            }
        }
        roles
    }

    fn seat(&self, need: &mut Need<V>) -> Seat<V> {
        let (flights, policy) = (&self.engine.loads.flights, &self.engine.policy.loads);
        let key = self.keys[need.want.index];
        // One refresh is enough while there is something to serve, whatever the sharing options.
        let limit = match need.meanwhile {
            Some(_) => 1,
            None if policy.shares && !need.want.alone => policy.per_key,
            None => return Seat::Lead(Pilot::alone(key)),
        };
        let basis = match &need.stamp {
            Some(stamp) => Basis::Fenced(stamp.clone()),
            None => Basis::Unfenced {
                ticket: *need.want.arrival.get_or_insert_with(|| flights.ticket()),
                tags: self.call.options.tags().to_vec(),
            },
        };
        flights.board(key, basis, limit)
    }

    fn job(&mut self, ancestry: Ancestry) -> Job<V> {
        Job {
            engine: Arc::clone(self.engine),
            call: self.call.clone(),
            began: *self.first_job.get_or_insert_with(Instant::now),
            ancestry,
        }
    }

    /// Serves the entries that failed loads were to replace. They are read again, since an
    /// invalidate may have landed during the load, and only age is forgiven.
    async fn fall_back(&mut self, failures: Vec<(Need<V>, Error)>) -> Result<(), Error> {
        if let Some((_, error)) = failures.iter().find(|(need, _)| !need.has_fallback) {
            return Err(error.clone());
        }
        let Some((_, first)) = failures.first() else { return Ok(()) };
        let keys: Vec<&str> = failures.iter().map(|(need, _)| self.keys[need.want.index]).collect();
        let looked = self.engine.inspect(&keys, &self.call, Look::Read, Age::serves_on_error);
        let seen = looked.await.map_err(|_| first.clone())?.seen;
        for (((need, error), mut seen), key) in failures.into_iter().zip(seen).zip(keys) {
            let record = seen.take_if(Age::serves_on_error).ok_or(error)?;
            self.engine.observer.emit(Some(key), EventKind::ServedOnError);
            self.answer(need.want, Answer::cached(record, seen.age.is_fresh()));
        }
        Ok(())
    }
}
