//! The end of a job: give each value its proof, store it, and end its flight.

use std::sync::Arc;

use cascache_core::{
    BoxFuture, Error, Life, Measure,
    event::{EventKind, Unfit},
};
use tokio::time::{Instant, timeout_at};

use super::{
    failure::Failure,
    job::Job,
    loader::{Loaded, Running},
    state::{KeyState, Step, leading, leads},
};
use crate::{
    engine::{Answer, Engine, inherited::Proof, scope::Inherited, value_tags::Tagged},
    many::many,
    outcome::{Origin, TagNote},
    storage::Value,
};

impl<V: Value> Job<'_, V> {
    /// Adds the tags of each result to what it inherits.
    pub(super) fn tag<'a>(
        &'a self,
        states: &'a [KeyState<V>],
        running: &'a Running,
        loaded: &Loaded<V>,
        note: &'a TagNote,
    ) -> BoxFuture<'a, ()> {
        let (rules, mut places, mut tagged) = (self.engine.tag_rules(), Vec::new(), Vec::new());
        let fenced = leads(states).enumerate().filter(|(_, (miss, _))| miss.stamp.is_some());
        for (at, (_, leader)) in fenced.filter(|_| !rules.is_empty()) {
            let value = loaded.as_ref().ok().and_then(|values| values.get(at)?.as_ref());
            let mut tags = rules.tags(&leader.key, value);
            running.call.with_reads(at, |reads| tags.append(&mut reads.copied_tags));
            places.push(at);
            tagged.push(Tagged::new(&leader.key, tags, note));
        }
        Box::pin(async move {
            for (at, tags) in places.into_iter().zip(self.engine.fence_tags(&tagged).await) {
                running.call.with_reads(at, |reads| reads.add_all(&tags));
            }
        })
    }

    /// Gives each key its result, which stands whatever becomes of the write. It returns the time by
    /// which the call is to end.
    #[inline]
    pub(super) fn resolve_all(
        &self,
        states: &mut [KeyState<V>],
        running: Running,
        loaded: &mut Loaded<V>,
    ) -> Option<Instant> {
        let mut inherited = running.call.inherited().map(Vec::into_iter);
        for (at, state) in leading(states).enumerate() {
            let value = loaded.as_mut().map(|all| all.get_mut(at)?.take()).map_err(|it| it.clone());
            self.resolve(state, &running, value, inherited.as_mut().and_then(Iterator::next));
        }
        running.deadline
    }

    /// Stores the results, and then ends their flights.
    pub(super) async fn store(&self, states: &mut [KeyState<V>], deadline: Option<Instant>) {
        match deadline.filter(|_| self.engine.storage.remote().is_some()) {
            None => self.engine.store_loaded(states, self.call.batch).await,
            Some(deadline) => self.store_by(deadline, states).await,
        }
        for state in states.iter_mut().filter(|state| !matches!(state.step, Step::Polling)) {
            if let Some(callers) = state.land() {
                self.engine.observer.measure(Measure::Callers(callers));
            }
        }
    }

    /// Leaves a write that runs past `deadline` to a task of its own.
    fn store_by(&self, deadline: Instant, states: &[KeyState<V>]) -> BoxFuture<'_, ()> {
        let (engine, batch) = (Arc::clone(self.engine), self.call.batch);
        let copies: Vec<_> = states.iter().filter_map(KeyState::copy_of_loaded).collect();
        let mut storing = Box::pin(async move { engine.store_loaded(&copies, batch).await });
        Box::pin(async move {
            if timeout_at(deadline, &mut storing).await.is_err()
                && let Some(permit) = self.engine.tasks.try_permit()
            {
                permit.spawn(storing);
            }
        })
    }

    #[inline]
    fn resolve(
        &self,
        KeyState { step, miss, leader, .. }: &mut KeyState<V>,
        running: &Running,
        value: Result<Option<V>, Error>,
        inherited: Option<Inherited>,
    ) {
        let Engine { observer, policy, .. } = &**self.engine;
        let Some(leader) = leader else { return };
        leader.began = running.tick;
        let (key, now) = (&leader.key, observer.now());
        let (inputs, limit) = inherited.map_or((Ok(None), None), |it| (it.inputs, it.limit));
        let inputs = if miss.is_locked { Err(Unfit::Locked) } else { inputs };
        let proof = match (miss.stamp.clone(), inputs) {
            (Some(stamp), Ok(None)) => Proof::Fenced(stamp),
            (Some(stamp), Ok(Some(inputs))) => Proof::Fenced(stamp.with_inputs(inputs)),
            (None, Ok(None)) => Proof::Bypassed,
            (Some(_), Err(reason)) if value.is_ok() => {
                observer.emit(Some(key), EventKind::Uncached { reason });
                Proof::Unfit
            }
            _ => Proof::Unfit,
        };
        *step = match value {
            Ok(value) => {
                let limit = limit.map(|limit| self.engine.own_time(limit));
                let (ttl, began) = (self.call.options.ttl, running.began.wall());
                miss.life = policy.ages.life(value.as_ref(), ttl, began, now.wall(), limit);
                // A value that this layer does not keep is not kept above it either.
                let limit = miss.life.or(if value.is_some() { Some(Life::ENDED) } else { limit });
                Step::Answered(Answer { value, origin: Origin::Loaded, near: false, proof, limit })
            }
            Err(error) => {
                let (failure, held) = (Failure { error, proof }, &policy.loads.held_errors);
                if let Some(held) = held.as_ref().filter(|_| !self.engine.only_loads()) {
                    held.hold(key, miss.stamp.as_ref(), &failure, running.tick, now);
                }
                Step::Failed(failure)
            }
        };
    }
}

impl<V: Value> Engine<V> {
    async fn store_loaded(&self, states: &[KeyState<V>], batch: Option<usize>) {
        let fills =
            many(states.iter().filter_map(KeyState::loaded).filter_map(|(key, answer, miss)| {
                Some(self.fill(key, answer.value.as_ref(), answer.proof.stamp()?, miss.life?))
            }));
        let written = if fills.is_empty() { None } else { self.store(&fills, batch).await.ok() };
        // Entries that the source has contradicted, and that nothing has overwritten.
        let mut outdated = Vec::new();
        let mut outcomes = written.as_ref().map_or(&[][..], |written| &written.fills).iter();
        for (key, answer, miss) in states.iter().filter_map(KeyState::loaded) {
            let is_fill = answer.proof.stamp().is_some() && miss.life.is_some();
            if (!is_fill || matches!(outcomes.next(), Some(Err(_)))) && miss.replaces.is_some() {
                outdated.push(key);
            }
        }
        if !outdated.is_empty() {
            _ = Box::pin(self.remove(&outdated)).await;
        }
    }
}
