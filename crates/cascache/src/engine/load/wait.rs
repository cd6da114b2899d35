//! Step four: take the results of other callers' loads.

use cascache_core::{Error, event::EventKind};

use super::{
    Request,
    flights::Outcome,
    state::{History, KeyState},
};
use crate::{engine::Answer, storage::Value};

impl<V: Value> Request<'_, V> {
    /// It fails as soon as any key has a failure with nothing to fall back on.
    pub(super) async fn wait(&self, states: &mut [KeyState<V>]) -> Result<(), Error> {
        states.iter().try_for_each(check)?;
        for state in states.iter_mut().filter(|state| matches!(state, KeyState::Waiting(..))) {
            let KeyState::Waiting(miss, waiter) = std::mem::take(state) else { continue };
            let (observer, key) = (&self.engine.observer, Some(self.keys[miss.index]));
            *state = match waiter.outcome().await {
                // The next leader's result would be of no more use to this caller.
                Outcome::Loaded(answer)
                    if answer.private || (answer.value.is_none() && !self.call.accepts_absence) =>
                {
                    KeyState::Unread(History { alone: true, ..miss.history })
                }
                Outcome::Loaded(answer) if waiter.may_share() => {
                    observer.emit(key, EventKind::LoadShared);
                    KeyState::Answered(Answer::clone(&answer))
                }
                Outcome::Failed(error) if waiter.may_share() => KeyState::Failed(miss, error),
                Outcome::Abandoned => {
                    observer.emit(key, EventKind::LoadTakenOver);
                    KeyState::Unread(miss.history)
                }
                _ => KeyState::Unread(miss.history),
            };
            check(state)?;
        }
        Ok(())
    }
}

fn check<V: Clone>(state: &KeyState<V>) -> Result<(), Error> {
    match state {
        KeyState::Failed(miss, error) if !miss.has_fallback => Err(error.clone()),
        _ => Ok(()),
    }
}
