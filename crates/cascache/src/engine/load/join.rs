//! Step two: for each miss, lead a flight, wait for one, or serve what there is.

use std::collections::HashSet;

use cascache_core::{Error, ErrorKind, event::EventKind};

use super::{
    Caller, Request, Source, SourceKind,
    flights::{Basis, Leader, Role, Waiter},
    state::{Failure, History, KeyState, Miss},
};
use crate::{
    engine::{Answer, call::Currency},
    storage::Value,
};

impl<V: Value> Request<'_, V> {
    pub(super) fn join(
        &self,
        caller: &Caller,
        states: &mut [KeyState<V>],
        source: &dyn Source<V>,
    ) -> Result<(), Error> {
        self.check_ancestors(caller, states)?;
        let mut refreshes = Vec::new();
        for state in states.iter_mut().filter(|state| matches!(state, KeyState::Missed(_))) {
            let KeyState::Missed(mut miss) = std::mem::take(state) else { continue };
            let role = self.role(caller, &mut miss);
            let leads_here =
                matches!(role, Ok(Role::Lead(_))) && caller.source != SourceKind::Owned;
            if !leads_here && let Some(answer) = miss.meanwhile.clone() {
                *state = self.serve(miss.index, miss.history, answer);
                if let Ok(Role::Lead(leader)) = role {
                    refreshes.push((miss, leader));
                }
                continue;
            }
            if !std::mem::replace(&mut miss.history.counted, true) {
                self.engine.observer.emit(Some(self.keys[miss.index]), EventKind::Miss);
            }
            *state = match role {
                Ok(Role::Lead(leader)) => KeyState::Leading(miss, leader),
                Ok(Role::Wait(waiter)) => KeyState::Waiting(miss, waiter),
                Err(held) => KeyState::Failed(miss, held),
            };
        }
        self.refresh(caller, refreshes, source);
        Ok(())
    }

    /// Answers from the cache. That is a hit, unless the caller has already had to wait.
    pub(super) fn serve(&self, index: usize, history: History, answer: Answer<V>) -> KeyState<V> {
        if !history.counted {
            self.engine.count_hit(self.keys[index], &answer);
        }
        KeyState::Answered(answer)
    }

    /// Fails if the call needs every key of a load that it is inside of. One key of a batch may
    /// need another, but among keys with no cycle there is always one that none of the rest needs.
    fn check_ancestors(&self, caller: &Caller, states: &[KeyState<V>]) -> Result<(), Error> {
        let Some(outer) = &caller.outer else { return Ok(()) };
        let misses =
            self.keys.iter().zip(states).filter(|(_, it)| matches!(it, KeyState::Missed(_)));
        let misses: HashSet<&str> = misses.map(|(&key, _)| key).collect();
        let mut loads = outer.loads_of(self.engine.id);
        if loads.any(|keys| keys.iter().all(|key| misses.contains(&**key))) {
            let message = "a loader asked the cache for a key that is waiting for that loader";
            return Err(Error::new(ErrorKind::Cycle, message));
        }
        Ok(())
    }

    /// The caller's part in the key's load, or the failure that is held for the key.
    fn role(&self, caller: &Caller, miss: &mut Miss<V>) -> Result<Role<V>, Failure> {
        let (policy, key) = (&self.engine.policy.loads, self.keys[miss.index]);
        // Without a fence, nothing shows that a held error has outlived no commit.
        if let Some(held) = &policy.held_errors
            && !self.engine.only_loads()
            && (miss.stamp.is_some() || self.call.currency == Currency::Lagging)
            && let Some(failure) = held.get(key, miss.stamp.as_ref(), self.engine.observer.now())
            && failure.suits(caller.source)
        {
            if failure.proof.stamp().is_none_or(|stamp| stamp.inputs().is_empty()) {
                return Err(failure);
            }
            // It stands only while its inputs do, like the result of a load that is joined late.
            if !std::mem::replace(&mut miss.history.tried_held, true) {
                return Ok(Role::Wait(Waiter::after(failure)));
            }
        }
        // One refresh is enough while there is something to serve, whatever the sharing options.
        let limit = match miss.meanwhile {
            Some(_) => 1,
            None if policy.unshared || miss.history.alone => {
                return Ok(Role::Lead(Leader::alone(key)));
            }
            None => policy.per_key.unwrap_or(1),
        };
        let basis = match &miss.stamp {
            Some(stamp) => Basis::Fenced(stamp.clone()),
            None if self.call.currency == Currency::Behind => {
                Basis::Behind(self.call.options.tags().to_vec())
            }
            None => Basis::Unfenced(self.call.options.tags().to_vec()),
        };
        // A caller with something to serve does not wait, so it cannot deadlock.
        let outer = caller.outer.as_ref().filter(|_| miss.meanwhile.is_none());
        let nodes = (caller.node, outer.map(|outer| outer.node()));
        Ok(self.engine.loads.flights.join(key, basis, limit, caller.arrival, nodes))
    }
}
