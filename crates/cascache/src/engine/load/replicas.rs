//! Sharing a load across replicas: the first to claim a fence loads under it, and the others poll.

use std::{collections::HashSet, time::Duration};

use cascache_core::{Fence, event::Operation};
use tokio::time::sleep;

use super::{
    Load,
    job::Job,
    state::{KeyState, Lead, Moves},
};
use crate::{backoff::Backoff, storage::Value};

/// The pauses between looks while another replica loads. They double from the first to the last.
const FIRST_POLL: Duration = Duration::from_millis(2);
const LAST_POLL: Duration = Duration::from_millis(50);

/// The fence to claim for a key, unless it is loaded whatever other replicas do.
fn claimable<V: Clone>((miss, _): &Lead<V>) -> Option<Fence> {
    miss.stamp.as_ref().filter(|_| !miss.history.alone).map(|stamp| stamp.fence())
}

impl<V: Value> Job<V> {
    pub(super) async fn load_among_replicas(
        &self,
        mut leads: Vec<Lead<V>>,
        loader: &mut dyn Load<V>,
        max_wait: Duration,
    ) -> Moves<V> {
        let (mut moves, mut backoff) = (Moves::new(), Backoff::new(FIRST_POLL, LAST_POLL));
        while !leads.is_empty() {
            let fences = leads.iter().filter_map(claimable).collect();
            let (claimed, lost) = self.claim(fences, max_wait).await;
            let mut theirs = Vec::new();
            let is_lost = |lead: &mut Lead<V>| claimable(lead).is_some_and(|it| lost.contains(&it));
            for (mut miss, leader) in leads.extract_if(.., is_lost) {
                // A refresh can be left to the other replica.
                match miss.meanwhile.take() {
                    Some(answer) => {
                        leader.dismiss();
                        moves.push((miss.index, KeyState::Answered(answer)));
                    }
                    None => theirs.push((miss, leader)),
                }
            }
            if !leads.is_empty() {
                moves.extend(self.load(leads, loader).await);
                self.release(&claimed).await;
            }
            if !theirs.is_empty() {
                sleep(backoff.pause()).await;
            }
            let (left, moved) = self.look_again(theirs).await;
            moves.extend(moved);
            leads = left;
        }
        moves
    }

    /// The fences that this replica has claimed, and those that another had.
    async fn claim(&self, fences: Vec<Fence>, ttl: Duration) -> (Vec<Fence>, HashSet<Fence>) {
        if self.began.elapsed() >= ttl {
            return Default::default();
        }
        let won = self.engine.storage.claim(&fences, ttl).await.unwrap_or_else(|error| {
            self.engine.observer.store_error(None, Operation::Reserve, &error);
            Vec::new()
        });
        let with = |verdict| fences.iter().zip(&won).filter(move |(_, won)| **won == verdict);
        (with(true).map(|(&fence, _)| fence).collect(), with(false).map(|(&it, _)| it).collect())
    }

    async fn release(&self, claimed: &[Fence]) {
        if !claimed.is_empty()
            && let Err(error) = self.engine.storage.release(claimed).await
        {
            self.engine.observer.store_error(None, Operation::Discard, &error);
        }
    }
}
