//! The end of a job: give each value its proof, store it, and end its flight.

use std::{mem::take, sync::Arc};

use cascache_core::{
    BoxFuture, Error, Life, Measure, Stamp,
    event::{EventKind, Unfit},
};
use tokio::time::{Instant, timeout_at};

use super::{
    flights::{Ended, Outcome},
    job::Job,
    loader::{Loaded, Running},
    state::{Failure, KeyState, Lead, Moves},
};
use crate::{
    engine::{Answer, Engine, inherited::Proof, scope::Inherited, value_tags::Tagged},
    outcome::{Origin, TagNote},
    storage::{Many, Value, many},
};

/// One key's result on its way to the storage.
struct Pending<V> {
    key: Arc<str>,
    ended: Arc<Ended<V>>,
    /// `None` if it is not to be stored.
    life: Option<Life>,
    replaces: bool,
}

impl<V: Value> Job<V> {
    /// Adds the tags of each result to what it inherits, if the cache gives any.
    pub(super) fn tag<'a>(
        &'a self,
        leads: &'a [Lead<V>],
        running: &'a Running,
        loaded: &Loaded<V>,
        note: &'a TagNote,
    ) -> Option<BoxFuture<'a, ()>> {
        // Asked again, since the cache may have become a layer during the load.
        let rules = Some(self.engine.tag_rules()).filter(|rules| !rules.is_empty())?;
        let (mut places, mut tagged) = (Vec::new(), Vec::new());
        for (at, (_, leader)) in leads.iter().enumerate().filter(|(_, it)| it.0.stamp.is_some()) {
            let value = loaded.as_ref().ok().and_then(|values| values.get(at)?.as_ref());
            let mut tags = rules.tags(leader.key(), value);
            running.call.with_reads(at, |reads| tags.append(&mut reads.copied_tags));
            places.push(at);
            tagged.push(Tagged::new(leader.key(), tags, note));
        }
        Some(Box::pin(async move {
            for (at, tags) in places.into_iter().zip(self.engine.fence_tags(&tagged).await) {
                running.call.with_reads(at, |reads| reads.add_all(&tags));
            }
        }))
    }

    /// The caller and the waiters get their results whatever becomes of the write.
    pub(super) fn fill<'a>(
        &'a self,
        mut leads: Vec<Lead<V>>,
        running: Box<Running>,
        loaded: Loaded<V>,
        moves: &'a mut Moves<V>,
    ) -> BoxFuture<'a, ()> {
        let (succeeded, deadline) = (loaded.is_ok(), running.deadline);
        let mut values = loaded.map(Many::into_iter);
        let mut pending = Many::with_capacity(leads.len());
        for (lead, inherited) in leads.iter_mut().zip(running.call.inherited()) {
            let value = values.as_mut().map(|it| it.next().flatten()).map_err(|it| it.clone());
            pending.push(self.resolve(lead, &running, value, inherited));
        }
        let results = many(pending.iter().map(|it| Arc::clone(&it.ended)));
        let as_set = self.call.batch == Some(leads.len());
        Box::pin(async move {
            match deadline {
                _ if !succeeded => {}
                None => self.engine.store_loaded(&pending, as_set).await,
                Some(deadline) => self.store_by(deadline, take(&mut pending), as_set).await,
            }
            drop(pending);
            let end = |((miss, leader), ended): (Lead<V>, Arc<Ended<V>>)| {
                self.engine.observer.measure(Measure::Callers(leader.callers()));
                drop(leader);
                match Arc::unwrap_or_clone(ended).result {
                    Ok(answer) => (miss.index, KeyState::Answered(answer)),
                    Err(failure) => (miss.index, KeyState::Failed(miss, failure)),
                }
            };
            moves.extend(leads.into_iter().zip(results).map(end));
        })
    }

    /// Leaves a write that runs past `deadline` to a task of its own.
    async fn store_by(&self, deadline: Instant, pending: Many<Pending<V>>, as_set: bool) {
        let engine = Arc::clone(&self.engine);
        let mut storing = Box::pin(async move { engine.store_loaded(&pending, as_set).await });
        if timeout_at(deadline, &mut storing).await.is_err()
            && let Some(permit) = self.engine.tasks.try_permit()
        {
            permit.spawn(storing);
        }
    }

    /// Decides what the waiters get, even if the job is dropped from here on.
    fn resolve(
        &self,
        (miss, leader): &mut Lead<V>,
        running: &Running,
        value: Result<Option<V>, Error>,
        Inherited { inputs, limit }: Inherited,
    ) -> Pending<V> {
        let Engine { observer, policy, .. } = &*self.engine;
        let (key, now) = (Arc::clone(leader.key()), observer.now());
        let inputs = if miss.is_locked { Err(Unfit::Locked) } else { inputs };
        let proof = match (miss.stamp.clone(), inputs) {
            (Some(stamp), Ok(None)) => Proof::Fenced(stamp),
            (Some(stamp), Ok(Some(inputs))) => Proof::Fenced(Stamp::with_inputs(stamp, inputs)),
            (None, Ok(None)) => Proof::Bypassed,
            (Some(_), Err(reason)) if value.is_ok() => {
                observer.emit(Some(&key), EventKind::Uncached { reason });
                Proof::Unfit
            }
            _ => Proof::Unfit,
        };
        let mut life = None;
        let result = match value {
            Ok(value) => {
                let limit = limit.map(|limit| self.engine.own_time(limit));
                let (ttl, began) = (self.call.options.ttl, running.began.wall());
                life = policy.ages.life(value.as_ref(), ttl, began, now.wall(), limit);
                // A value that this layer does not keep is not kept above it either.
                let limit = life.or(if value.is_some() { Some(Life::ENDED) } else { limit });
                Ok(Answer { value, origin: Origin::Loaded, near: false, proof, limit })
            }
            Err(error) => {
                let failure = Failure { error, proof };
                if let Some(held) =
                    policy.loads.held_errors.as_ref().filter(|_| !self.engine.only_loads())
                {
                    held.hold(&key, miss.stamp.as_ref(), &failure, running.ticket, now);
                }
                Err(failure)
            }
        };
        let ended = Arc::new(Ended { result, began: running.ticket });
        leader.resolve(Outcome::Ended(Arc::clone(&ended)));
        Pending { key, ended, life, replaces: miss.replaces.is_some() }
    }
}

impl<V: Value> Engine<V> {
    async fn store_loaded(&self, pending: &[Pending<V>], as_set: bool) {
        let (mut fills, mut replacing) = (Many::new(), Many::new());
        // Entries that the source has contradicted, and that nothing will overwrite.
        let mut outdated = Vec::new();
        for Pending { key, ended, life, replaces } in pending {
            if let (Ok(Answer { value, proof: Proof::Fenced(stamp), .. }), Some(life)) =
                (&ended.result, life)
            {
                replacing.push(*replaces);
                fills.push(self.fill(key, value.as_ref(), stamp, *life));
            } else if *replaces {
                outdated.push(&**key);
            }
        }
        if !fills.is_empty()
            && let Ok(written) = self.store(&fills, as_set && fills.len() == pending.len()).await
        {
            let is_unwritten = |&at: &usize| replacing[at] && written.fills[at].is_err();
            outdated.extend((0..fills.len()).filter(is_unwritten).map(|at| fills[at].key));
        }
        _ = self.remove(&outdated).await;
    }
}
