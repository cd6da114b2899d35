//! Sharing a load across replicas: the first to claim a fence loads under it, and the others poll.

use std::{collections::HashSet, sync::Arc, time::Duration};

use cascache_core::{BoxFuture, Fence, event::Operation};
use tokio::time::sleep;

use super::{
    Source,
    job::{Job, Left},
    state::{KeyState, Lead, Moves},
};
use crate::{backoff::Backoff, engine::Engine, storage::Value};

/// The pauses between looks while another replica loads. They double from the first to the last.
const FIRST_POLL: Duration = Duration::from_millis(2);
const LAST_POLL: Duration = Duration::from_millis(50);

/// The fences that this replica loads under. They are freed when it is dropped, however that
/// happens.
struct Claim<V: Value> {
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
                if let Err(error) = engine.storage.release(&fences).await {
                    engine.observer.store_error(None, Operation::Discard, &error);
                }
            });
        }
    }
}

impl<V: Value> Job<V> {
    pub(super) async fn load_among_replicas(
        &self,
        mut leads: Vec<Lead<V>>,
        source: &mut dyn Source<V>,
        max_wait: Duration,
    ) -> Moves<V> {
        let (mut moves, mut backoff) = (Moves::new(), Backoff::new(FIRST_POLL, LAST_POLL));
        while !leads.is_empty() {
            let (claim, theirs) = self.claim(&mut leads, max_wait).await;
            if !leads.is_empty() {
                moves.append(&mut self.load(leads, source).await);
            }
            drop(claim);
            let (left, mut moved) = self.poll(theirs, backoff.pause(), max_wait).await;
            moves.append(&mut moved);
            leads = left;
        }
        moves
    }

    /// Claims what it can of `leads`, and takes out those that another replica is loading.
    fn claim<'a>(
        &'a self,
        leads: &'a mut Vec<Lead<V>>,
        max_wait: Duration,
    ) -> BoxFuture<'a, (Claim<V>, Vec<Lead<V>>)> {
        Box::pin(async move {
            let waits = !self.time_left(leads, max_wait).is_zero();
            let claimable = |lead: &Lead<V>| self.claimable(lead).filter(|_| waits);
            let fences = leads.iter().filter_map(claimable).collect();
            // Made first, since a call that is dropped or fails may still have won.
            let mut claim = Claim { engine: Arc::clone(&self.engine), fences };
            let won = self.engine.storage.claim(&claim.fences, max_wait).await;
            let won = won.unwrap_or_else(|error| {
                self.engine.observer.store_error(None, Operation::Reserve, &error);
                Vec::new()
            });
            let lost = claim.fences.iter().zip(won).filter(|(_, won)| !won);
            let lost: HashSet<Fence> = lost.map(|(&fence, _)| fence).collect();
            claim.fences.retain(|fence| !lost.contains(fence));
            let is_lost = |lead: &mut Lead<V>| claimable(lead).is_some_and(|it| lost.contains(&it));
            let theirs = leads.extract_if(.., is_lost).collect();
            (claim, theirs)
        })
    }

    /// Looks for the other replicas' values after a pause. A refresh is simply left to them.
    fn poll(
        &self,
        theirs: Vec<Lead<V>>,
        pause: Duration,
        max_wait: Duration,
    ) -> BoxFuture<'_, Left<V>> {
        Box::pin(async move {
            let (mut waiting, mut moves) = (Vec::new(), Moves::new());
            for (mut miss, leader) in theirs {
                match miss.meanwhile.take() {
                    Some(answer) => {
                        leader.dismiss();
                        moves.push((miss.index, KeyState::Answered(answer)));
                    }
                    None => waiting.push((miss, leader)),
                }
            }
            if !waiting.is_empty() {
                sleep(pause.min(self.time_left(&waiting, max_wait))).await;
            }
            let (left, mut moved) = self.look_again(waiting).await;
            moves.append(&mut moved);
            (left, moves)
        })
    }

    /// The fence to claim for a key, unless it is loaded whatever other replicas do. The claim of a
    /// load that this one must not wait for in this process is not waited for either.
    fn claimable(&self, (miss, leader): &Lead<V>) -> Option<Fence> {
        let mut outer = self.caller.outer.iter().flat_map(|it| it.loads_of(self.engine.id));
        let is_inside_its_batch =
            leader.is_alone() && outer.any(|keys| keys.contains(leader.key()));
        let alone = miss.history.alone || leader.overtakes() || is_inside_its_batch;
        miss.stamp.as_ref().filter(|_| !alone).map(|stamp| stamp.fence())
    }

    /// How much of `max_wait` is left for the caller of these keys that has waited longest.
    fn time_left(&self, leads: &[Lead<V>], max_wait: Duration) -> Duration {
        let arrivals = leads.iter().filter_map(|(_, leader)| leader.first_arrival());
        max_wait.saturating_sub(arrivals.fold(self.caller.arrival.at, Ord::min).elapsed())
    }
}
