//! Step four: take the results of other callers' loads.

use std::mem::replace;

use cascache_core::event::EventKind;

use super::{
    Caller, Request,
    failure::Failure,
    flights::Outcome,
    state::{KeyState, Step},
};
use crate::{
    engine::{Answer, inputs::Purpose},
    storage::Value,
};

impl<V: Value> Request<'_, V> {
    /// A load that began after the caller arrived is as good as its own. An earlier one will do
    /// only if its fences were live since: the key's and tags' at the caller's own snapshot, and
    /// the inherited ones now.
    pub(super) async fn wait(&self, caller: &Caller, states: &mut [KeyState<V>]) {
        let (mut unchecked, mut stamps) = (Vec::new(), Vec::new());
        let mut failed = states.iter().any(|state| self.is_fatal(state));
        let waiting = states.iter_mut().zip(self.keys);
        for (state, key) in waiting.filter(|(state, _)| matches!(state.step, Step::Waiting(_))) {
            if failed {
                return;
            }
            let Step::Waiting(waiter) = replace(&mut state.step, Step::Unread) else { continue };
            match &*waiter.outcome().await {
                // The next leader's result would be of no more use.
                Outcome::Ended(result, _) if !self.can_use(caller, result) => {
                    state.history.alone = true
                }
                Outcome::Ended(result, began) => {
                    let stamp = result.as_ref().map_or_else(|it| &it.proof, |it| &it.proof).stamp();
                    if caller.arrival.tick < *began
                        || stamp.is_some_and(|it| it.inputs().is_empty())
                    {
                        self.share(key, state, result.clone());
                    } else if let Some(stamp) = stamp {
                        stamps.push(stamp.clone());
                        unchecked.push((key, state, result.clone()));
                        continue;
                    }
                }
                Outcome::Dismissed => {}
                Outcome::Abandoned => {
                    self.engine.observer.emit(Some(key), EventKind::LoadTakenOver)
                }
            }
            failed = self.is_fatal(state);
        }
        if !unchecked.is_empty() {
            let stamps = Vec::from_iter(&stamps);
            let live = self.engine.inputs.check(&stamps, Purpose::Read, self.call.currency).await;
            for ((key, state, result), _) in
                unchecked.into_iter().zip(live).filter(|(_, live)| *live)
            {
                self.share(key, state, result);
            }
        }
    }

    fn can_use(&self, caller: &Caller, result: &Result<Answer<V>, Failure>) -> bool {
        match result {
            Ok(answer) => self.call.takes(answer.value.as_ref()),
            Err(failure) => failure.suits(caller.kind),
        }
    }

    fn share(&self, key: &str, state: &mut KeyState<V>, result: Result<Answer<V>, Failure>) {
        if result.is_ok() {
            self.engine.observer.emit(Some(key), EventKind::LoadShared);
        }
        state.step = result.map_or_else(Step::Failed, Step::Answered);
    }
}
