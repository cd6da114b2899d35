//! Step two: for each miss, lead a flight, wait for one, or serve what there is.

use std::{collections::HashSet, mem::replace};

use cascache_core::{Error, ErrorKind, event::EventKind};
use tokio::time::Instant;

use super::{
    Caller, LoadFn, LoadKind, Request,
    failure::Failure,
    flights::{Basis, Leader, Role, Waiter},
    job::Job,
    state::{KeyState, Step},
};
use crate::{
    engine::{Answer, access::Currency},
    storage::Value,
};

impl<V: Value> Request<'_, V> {
    pub(super) fn join(
        &self,
        caller: &Caller,
        now: Instant,
        states: &mut [KeyState<V>],
        load: &dyn LoadFn<V>,
    ) -> Result<(), Error> {
        self.check_ancestors(caller, states)?;
        let mut refreshes = Vec::new();
        let missed = states.iter_mut().zip(self.keys);
        for (state, key) in missed.filter(|(state, _)| matches!(state.step, Step::Missed)) {
            match self.role(caller, now, key, state) {
                Ok(Role::Lead(leader)) => {
                    (state.step, state.leader) = (Step::Leading, Some(leader))
                }
                Ok(Role::Wait(waiter)) => state.step = Step::Waiting(waiter),
                Err(held) => state.step = Step::Failed(held),
            }
            let leads_here = state.is_leading() && caller.kind != LoadKind::Owned;
            if !leads_here && let Some(answer) = state.miss.meanwhile.clone() {
                let missed = replace(state, KeyState::new());
                state.history = missed.history;
                self.serve(key, state, *answer);
                refreshes.extend(Some(missed).filter(KeyState::is_leading));
            } else if !replace(&mut state.history.counted, true) {
                self.engine.observer.emit(Some(key), EventKind::Miss);
            }
        }
        if !refreshes.is_empty() {
            // The call does not wait for these.
            let (engine, caller) = (self.engine, &Caller { outer: None, ..*caller });
            Job { engine, call: self.call, caller }.spawn(&mut refreshes, load);
            refreshes.iter_mut().for_each(|unstarted| unstarted.dismiss(Step::Unread));
        }
        Ok(())
    }

    /// Answers from the cache. That is a hit, unless the caller has already had to wait.
    pub(super) fn serve(&self, key: &str, state: &mut KeyState<V>, answer: Answer<V>) {
        if !state.history.counted {
            self.engine.count_hit(key, &answer);
        }
        state.step = Step::Answered(answer);
    }

    /// Fails if the call needs every key of a load that it is inside of. One key of a batch may
    /// need another, but among keys with no cycle there is always one that none of the rest needs.
    fn check_ancestors(&self, caller: &Caller, states: &[KeyState<V>]) -> Result<(), Error> {
        let Some(outer) = &caller.outer else { return Ok(()) };
        let misses = self.keys.iter().zip(states).filter(|(_, it)| matches!(it.step, Step::Missed));
        let misses: HashSet<&str> = misses.map(|(&key, _)| key).collect();
        let mut loads = outer.loads_of(self.engine.own.id);
        if loads.any(|keys| keys.iter().all(|key| misses.contains(&**key))) {
            let message = "a loader asked the cache for a key that is waiting for that loader";
            return Err(Error::new(ErrorKind::Cycle, message));
        }
        Ok(())
    }

    /// The caller's part in the key's load, or the failure that is held for the key.
    #[inline]
    fn role(
        &self,
        caller: &Caller,
        now: Instant,
        key: &str,
        KeyState { miss, history, .. }: &mut KeyState<V>,
    ) -> Result<Role<V>, Failure> {
        let policy = &self.engine.policy.loads;
        // Without a fence, nothing shows that a held error has outlived no commit.
        if let Some(held) = &policy.held_errors
            && !self.engine.only_loads()
            && (miss.stamp.is_some() || self.call.currency == Currency::Lagging)
            && let Some(failure) = held.get(key, miss.stamp.as_ref(), self.engine.observer.now())
            && failure.suits(caller.kind)
        {
            if failure.proof.stamp().is_none_or(|stamp| stamp.inputs().is_empty()) {
                return Err(failure);
            }
            // It stands only while its inputs do, like the result of a load that is joined late.
            if !replace(&mut history.tried_held, true) {
                return Ok(Role::Wait(Waiter::after(failure)));
            }
        }
        // One refresh is enough while there is something to serve, whatever the sharing options.
        let limit = match miss.meanwhile {
            Some(_) => 1,
            None if policy.unshared || history.alone => {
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
        Ok(self.engine.loads.flights.join(key, basis, limit, (caller.arrival.at, now), nodes))
    }
}
