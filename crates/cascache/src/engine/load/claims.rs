//! Sharing a load across replicas: the first to claim a fence loads under it.

use cascache_core::{Fence, Stamp, event::Operation};

use super::lead::{Job, Lead, Outcome, Outcomes};
use crate::{engine::Engine, storage::Value};

impl<V: Value> Job<V> {
    /// Takes out of `leads` those that another replica is loading. Also returns the claims won.
    pub(super) async fn claim(
        &self,
        leads: &mut Vec<Lead<V>>,
        outcomes: &mut Outcomes<V>,
    ) -> (Vec<Lead<V>>, Vec<Fence>) {
        let Engine { storage, policy, observer, .. } = &*self.engine;
        let wait = policy.loads.across_replicas.filter(|&wait| self.began.elapsed() < wait);
        let Some(wait) = wait else { return (Vec::new(), Vec::new()) };
        let fence = |Lead { need, .. }: &Lead<V>| {
            need.stamp.as_ref().filter(|_| !need.want.alone).map(Stamp::fence)
        };
        let mut fences: Vec<Fence> = leads.iter().filter_map(fence).collect();
        let won = match storage.claim(&fences, wait).await {
            Ok(won) => won,
            Err(error) => {
                observer.store_error(None, Operation::Reserve, &error);
                return (Vec::new(), Vec::new());
            }
        };
        let mut verdicts = won.iter();
        let lost =
            leads.extract_if(.., |lead| fence(lead).is_some() && verdicts.next() == Some(&false));
        let mut theirs = Vec::new();
        for mut lead in lost {
            if lead.optional {
                let served =
                    lead.need.meanwhile.take().map(|(answer, _)| Outcome::Answered(answer));
                lead.pilot.dismiss();
                outcomes.push((lead.need, served.unwrap_or(Outcome::Restart)));
            } else {
                theirs.push(lead);
            }
        }
        let mut verdicts = won.iter();
        fences.retain(|_| verdicts.next() == Some(&true));
        (theirs, fences)
    }

    pub(super) async fn release(&self, claims: &[Fence]) {
        if !claims.is_empty()
            && let Err(error) = self.engine.storage.release(claims).await
        {
            self.engine.observer.store_error(None, Operation::Discard, &error);
        }
    }
}
