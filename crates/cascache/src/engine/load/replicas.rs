//! Sharing a load across replicas: the first to claim a fence loads under it, and the others poll.

use std::{collections::HashSet, sync::Arc, time::Duration};

use cascache_core::{BoxFuture, Fence, event::Operation};
use tokio::time::sleep;

use super::{
    job::Job,
    state::{KeyState, Step, any_leading, leading, leads},
};
use crate::{engine::Engine, storage::Value};

/// The fences that this replica loads under. They are freed when it is dropped, however that
/// happens.
pub(super) struct Claim<V: Value> {
    engine: Arc<Engine<V>>,
    fences: Vec<Fence>,
}

impl<V: Value> Drop for Claim<V> {
    fn drop(&mut self) {
        if !self.fences.is_empty()
            && let Some(permit) = self.engine.tasks.try_permit()
        {
            let (engine, fences) = (Arc::clone(&self.engine), std::mem::take(&mut self.fences));
            permit.spawn(async move {
                if let Some(store) = engine.storage.remote()
                    && let Err(error) = store.release(&fences).await
                {
                    engine.observer.store_error(None, Operation::Discard, &error);
                }
            });
        }
    }
}

impl<V: Value> Job<'_, V> {
    /// Claims what it can, and leaves the keys that another replica is loading to `poll`.
    pub(super) fn claim<'a>(
        &'a self,
        states: &'a mut [KeyState<V>],
        max_wait: Duration,
    ) -> BoxFuture<'a, Claim<V>> {
        Box::pin(async move {
            // Made first, since a call that is dropped or fails may still have won.
            let mut claim = Claim { engine: Arc::clone(self.engine), fences: Vec::new() };
            let waits = !self.time_left(states, max_wait).is_zero();
            let Some(store) = self.engine.storage.remote().filter(|_| waits) else { return claim };
            claim.fences.extend(states.iter().filter_map(|state| self.claimable(state)));
            let won = store.claim(&claim.fences, max_wait).await.unwrap_or_else(|error| {
                self.engine.observer.store_error(None, Operation::Reserve, &error);
                Vec::new()
            });
            let lost = claim.fences.iter().zip(won).filter(|(_, won)| !won);
            let lost: HashSet<Fence> = lost.map(|(&fence, _)| fence).collect();
            claim.fences.retain(|fence| !lost.contains(fence));
            for state in leading(states) {
                if self.claimable(state).is_some_and(|fence| lost.contains(&fence)) {
                    state.step = Step::Polling;
                }
            }
            claim
        })
    }

    /// Looks for the other replicas' values after a pause. A refresh is simply left to them. It tells
    /// whether any key has yet to be loaded.
    pub(super) fn poll<'a>(
        &'a self,
        states: &'a mut [KeyState<V>],
        pause: Duration,
        max_wait: Duration,
    ) -> BoxFuture<'a, bool> {
        for state in states.iter_mut().filter(|state| matches!(state.step, Step::Polling)) {
            match state.miss.meanwhile.take() {
                Some(answer) => state.dismiss(Step::Answered(*answer)),
                None => state.step = Step::Leading,
            }
        }
        Box::pin(async move {
            if any_leading(states) {
                sleep(pause.min(self.time_left(states, max_wait))).await;
                self.look_again(states).await;
            }
            any_leading(states)
        })
    }

    /// The fence to claim for a key, unless it is loaded whatever other replicas do. The claim of a
    /// load that this one must not wait for in this process is not waited for either.
    fn claimable(&self, state: &KeyState<V>) -> Option<Fence> {
        let (miss, leader) = state.lead()?;
        let mut outer = self.caller.outer.iter().flat_map(|it| it.loads_of(self.engine.own.id));
        let is_inside_its_batch = leader.is_alone() && outer.any(|keys| keys.contains(&leader.key));
        let alone = state.history.alone || leader.overtakes || is_inside_its_batch;
        miss.stamp.as_ref().filter(|_| !alone).map(|stamp| stamp.fence())
    }

    /// How much of `max_wait` is left for the caller of these keys that has waited longest.
    fn time_left(&self, states: &[KeyState<V>], max_wait: Duration) -> Duration {
        let arrivals = leads(states).filter_map(|(_, leader)| leader.first_arrival());
        max_wait.saturating_sub(arrivals.fold(self.caller.arrival.at, Ord::min).elapsed())
    }
}
