//! Step five: serve the entries that failed loads were to replace.

use cascache_core::{
    Error,
    event::{EventKind, LoadReason},
};

use super::{
    Request,
    state::{KeyState, Step},
};
use crate::storage::{Age, Value};

impl<V: Value> Request<'_, V> {
    /// They are read again, since an invalidate may have landed during the load, and only age is
    /// forgiven.
    pub(super) async fn fall_back(&self, states: &mut [KeyState<V>]) -> Result<(), Error> {
        if let Some(fatal) = states.iter().position(|state| self.is_fatal(state)) {
            return self.fail(states, fatal);
        }
        let is_failed = |&at: &usize| matches!(states[at].step, Step::Failed(_));
        let failed: Vec<usize> = (0..states.len()).filter(is_failed).collect();
        let keys: Vec<&str> = failed.iter().map(|&at| self.keys[at]).collect();
        let mut look = self.call.look(&keys, false);
        _ = self.engine.inspect(&mut look, self.call, Age::serves_on_error).await;
        for (at, mut found) in failed.into_iter().zip(look.found) {
            let Some(answer) = found.take_if(Age::serves_on_error) else {
                return self.fail(states, at);
            };
            states[at].step = Step::Answered(answer);
            self.engine.observer.emit(Some(self.keys[at]), EventKind::ServedOnError);
        }
        Ok(())
    }

    /// Whether the key has failed, with nothing that may stand in for it.
    pub(super) fn is_fatal(&self, state: &KeyState<V>) -> bool {
        let KeyState { step: Step::Failed(failure), miss, .. } = state else { return false };
        // The value that an early refresh was to replace is still fresh, and hides nothing.
        let may_hide = || {
            let chosen = self.engine.policy.loads.hidden_errors.as_ref();
            miss.reason == LoadReason::Early || chosen.is_none_or(|chosen| chosen(&failure.error))
        };
        !(miss.has_fallback && may_hide())
    }

    /// Ends the call with the failure at `at`. A loader may build its value from an error, such as
    /// "no such row", so failures hand up their fences as answers do.
    fn fail(&self, states: &[KeyState<V>], at: usize) -> Result<(), Error> {
        for (key, state) in self.keys.iter().zip(states) {
            if let Step::Failed(failure) = &state.step {
                self.engine.hand_up(key, &failure.proof, None);
            }
        }
        match &states[at].step {
            Step::Failed(failure) => Err(failure.error.clone()),
            _ => Ok(()),
        }
    }
}
