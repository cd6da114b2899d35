//! Step two: for each miss, lead a flight, wait for one, or serve what there is.

use cascache_core::{Error, ErrorKind, event::EventKind};

use super::{
    Request, Source,
    ancestry::Ancestry,
    flights::{Basis, Leader, Role},
    state::{History, KeyState, Miss},
};
use crate::{engine::Answer, storage::Value};

impl<V: Value> Request<'_, V> {
    pub(super) fn join(
        &mut self,
        states: &mut [KeyState<V>],
        source: &Source<'_, V>,
    ) -> Result<(), Error> {
        let (engine, ancestry) = (self.engine, Ancestry::current());
        let mut misses = self.keys.iter().zip(&*states).filter(|(_, it)| !it.is_answered());
        if misses.any(|(key, _)| ancestry.is_loading(engine.id(), key)) {
            let message = "a loader asked the cache for a key that is waiting for that loader";
            return Err(Error::new(ErrorKind::Cycle, message));
        }
        // Another caller's load may be waiting for the permit that this one's ancestor holds.
        let alone = engine.loads.permits.is_some() && ancestry.is_inside(engine.id());

        let mut refreshes = Vec::new();
        for state in states.iter_mut().filter(|state| !state.is_answered()) {
            let KeyState::Missed(mut miss) = std::mem::take(state) else { continue };
            miss.history.alone |= alone;
            let role = self.role(&mut miss);
            let leads_here = matches!((&role, source), (Ok(Role::Lead(_)), Source::Borrowed(_)));
            if !leads_here && let Some(answer) = miss.meanwhile.clone() {
                *state = self.serve(miss.index, miss.history, answer);
                if let Ok(Role::Lead(leader)) = role {
                    refreshes.push((miss, leader));
                }
                continue;
            }
            if !std::mem::replace(&mut miss.history.counted, true) {
                engine.observer.emit(Some(self.keys[miss.index]), EventKind::Miss);
            }
            *state = match role {
                Ok(Role::Lead(leader)) => KeyState::Leading(miss, leader),
                Ok(Role::Wait(waiter)) => KeyState::Waiting(miss, waiter),
                Err(held) => KeyState::Failed(miss, held),
            };
        }
        self.refresh(refreshes, source);
        Ok(())
    }

    /// Answers from the cache. That is a hit, unless the caller has already had to wait.
    pub(super) fn serve(&self, index: usize, history: History, answer: Answer<V>) -> KeyState<V> {
        if !history.counted {
            self.engine.count_hit(self.keys[index], &answer);
        }
        KeyState::Answered(answer)
    }

    /// The caller's part in the key's load, or the error that is held for the key.
    fn role(&self, miss: &mut Miss<V>) -> Result<Role<V>, Error> {
        let (flights, policy) = (&self.engine.loads.flights, &self.engine.policy.loads);
        if let (Some(held), Some(stamp)) = (&policy.held_errors, &miss.stamp) {
            held.check(stamp, self.engine.observer.now().monotonic())?;
        }
        let key = self.keys[miss.index];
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
            None => Basis::Unfenced(self.call.options.tags().to_vec()),
        };
        let arrival =
            miss.stamp.is_none().then(|| *miss.history.arrival.get_or_insert(flights.ticket()));
        Ok(flights.join(key, basis, arrival, limit))
    }
}
