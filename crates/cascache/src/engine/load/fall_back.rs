//! Step five: serve the entries that failed loads were to replace.

use cascache_core::{
    Error,
    event::{EventKind, LoadReason},
};

use super::{Request, state::KeyState};
use crate::{
    engine::{ages::Age, read::Look},
    storage::Value,
};

impl<V: Value> Request<'_, V> {
    /// They are read again, since an invalidate may have landed during the load, and only age is
    /// forgiven.
    pub(super) async fn fall_back(&self, states: &mut [KeyState<V>]) -> Result<(), Error> {
        if let Some(fatal) = states.iter().position(|state| self.is_fatal(state)) {
            return self.fail(states, fatal);
        }
        let is_failed = |&at: &usize| matches!(states[at], KeyState::Failed(..));
        let failed: Vec<usize> = (0..states.len()).filter(is_failed).collect();
        let keys: Vec<&str> = failed.iter().map(|&at| self.keys[at]).collect();
        let found = self.engine.inspect(&keys, &self.call, Look::Read, Age::serves_on_error).await;
        let mut found = found.unwrap_or_default().into_iter();
        for at in failed {
            match found.next().and_then(|mut cached| cached.take_if(Age::serves_on_error)) {
                Some(answer) => states[at] = KeyState::Answered(answer),
                None => return self.fail(states, at),
            }
            self.engine.observer.emit(Some(self.keys[at]), EventKind::ServedOnError);
        }
        Ok(())
    }

    /// Whether the key has failed, with nothing that may stand in for it.
    pub(super) fn is_fatal(&self, state: &KeyState<V>) -> bool {
        let KeyState::Failed(miss, failure) = state else { return false };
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
            if let KeyState::Failed(_, failure) = state {
                self.engine.hand_up(key, &failure.proof, None);
            }
        }
        match &states[at] {
            KeyState::Failed(_, failure) => Err(failure.error.clone()),
            _ => Ok(()),
        }
    }
}
