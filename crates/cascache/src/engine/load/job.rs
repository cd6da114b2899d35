//! A leader's work: wait for a permit, look again, probe, call the loader, and store its values.

use std::sync::Arc;

use cascache_core::{BoxFuture, event::LoadReason};

use super::{
    Caller, Source,
    permits::Permit,
    state::{History, KeyState, Lead, Moves},
};
use crate::{
    engine::{Call, Engine, Gate, ages::Age, read::Look},
    outcome::TagNote,
    storage::Value,
};

/// A key whose fence keeps moving is loaded all the same after this many fresh starts.
const MAX_RESTARTS: u8 = 2;

/// It owns all that it needs, so that it can run in a task of its own.
pub(super) struct Job<V> {
    pub(super) engine: Arc<Engine<V>>,
    pub(super) call: Call,
    pub(super) caller: Caller,
}

/// The keys that still need their load, and the next state of the rest.
pub(super) type Left<V> = (Vec<Lead<V>>, Moves<V>);

impl<V: Value> Job<V> {
    pub(super) fn run<'a>(
        &'a self,
        leads: Vec<Lead<V>>,
        source: &'a mut dyn Source<V>,
    ) -> BoxFuture<'a, Moves<V>> {
        match self.engine.policy.loads.across_replicas {
            Some(max_wait) => Box::pin(self.load_among_replicas(leads, source, max_wait)),
            None => self.load(leads, source),
        }
    }

    /// A loader's own loads are polled below this, so all else is boxed to keep the stack small.
    pub(super) fn load<'a>(
        &'a self,
        leads: Vec<Lead<V>>,
        source: &'a mut dyn Source<V>,
    ) -> BoxFuture<'a, Moves<V>> {
        Box::pin(async move {
            let (permit, (mut leads, mut moves)) = match self.needs_preparing(&leads) {
                true => self.prepare(leads).await,
                false => (None, (leads, Moves::new())),
            };
            if !leads.is_empty() {
                if let Some(gate) = &self.engine.policy.gate {
                    self.probe(gate, &mut leads).await;
                }
                let (rules, mut note) = (self.engine.tag_rules(), TagNote::None);
                if !rules.is_empty() {
                    note = self.engine.note_tags(&rules, fenced_keys(&leads)).await;
                }
                let running = self.begin(&leads);
                let loaded = self.call_loader(&running, &leads, source).await;
                drop(permit);
                if let Some(tagging) = self.tag(&leads, &running, &loaded, &note) {
                    tagging.await;
                }
                self.fill(leads, running, loaded, &mut moves).await;
            }
            moves
        })
    }

    fn needs_preparing(&self, leads: &[Lead<V>]) -> bool {
        self.engine.loads.permits.is_some() || self.may_be_filled(leads)
    }

    fn may_be_filled(&self, leads: &[Lead<V>]) -> bool {
        let Engine { loads, policy, .. } = &*self.engine;
        let has_moved = |(miss, leader): &Lead<V>| {
            miss.unfilled_at != Some(loads.flights.fills.of(leader.key()))
        };
        policy.loads.across_replicas.is_some() || leads.iter().any(has_moved)
    }

    fn prepare(&self, leads: Vec<Lead<V>>) -> BoxFuture<'_, (Option<Permit<'_>>, Left<V>)> {
        Box::pin(async move {
            let Engine { loads, id, .. } = &*self.engine;
            // A load inside another of this cache runs under that one's permit.
            let outer = self.caller.outer.as_ref();
            let is_nested = outer.is_some_and(|outer| outer.loads_of(*id).next().is_some());
            let permit = match &loads.permits {
                Some(permits) if !is_nested => permits.acquire(self.caller.node).await,
                _ => None,
            };
            let looks = permit.as_ref().is_some_and(|it| it.queued) || self.may_be_filled(&leads);
            (permit, if looks { self.look_again(leads).await } else { (leads, Moves::new()) })
        })
    }

    /// Marks the keys that a source does not let be stored.
    fn probe<'a>(&'a self, gate: &'a Gate, leads: &'a mut [Lead<V>]) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            let snapshots: Vec<_> =
                leads.iter().map(|(miss, it)| (&**it.key(), miss.stamp.as_ref())).collect();
            let are_free = gate.probe(&self.engine.observer, &snapshots).await;
            leads.iter_mut().zip(are_free).for_each(|((miss, _), free)| miss.is_locked = !free);
        })
    }

    /// Answers the keys that have been filled. If the fences of all the others have moved, they
    /// start afresh. If only some have, those are loaded in vain, which spares the loader a call.
    pub(super) async fn look_again(&self, leads: Vec<Lead<V>>) -> Left<V> {
        let keys = fenced_keys(&leads);
        let found = self.engine.inspect(&keys, &self.call, Look::Read, Age::is_fresh).await;
        let mut found = found.unwrap_or_default().into_iter();
        let (mut left, mut moves, mut all_moved) = (Vec::new(), Moves::new(), true);
        for (miss, leader) in leads {
            let fence = miss.stamp.as_ref().map(|stamp| stamp.fence());
            let mut cached = fence.and_then(|_| found.next());
            let early = miss.replaces.filter(|_| miss.reason == LoadReason::Early);
            let filled = cached.as_mut().and_then(|cached| cached.take_if(Age::is_fresh));
            if let Some(answer) = filled.filter(|answer| answer.limit != early) {
                leader.dismiss();
                moves.push((miss.index, KeyState::Answered(answer)));
                continue;
            }
            let moved = cached.is_some_and(|it| !it.found.unknown && it.found.fence != fence);
            all_moved &= moved && miss.history.restarts < MAX_RESTARTS;
            left.push((miss, leader));
        }
        if all_moved {
            for (miss, leader) in left.drain(..) {
                leader.dismiss();
                let history = History { restarts: miss.history.restarts + 1, ..miss.history };
                moves.push((miss.index, KeyState::Unread(history)));
            }
        }
        (left, moves)
    }
}

fn fenced_keys<V: Value>(leads: &[Lead<V>]) -> Vec<&str> {
    let fenced = leads.iter().filter(|(miss, _)| miss.stamp.is_some());
    fenced.map(|(_, leader)| &**leader.key()).collect()
}
