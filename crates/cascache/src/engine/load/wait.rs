//! Step four: take the results of other callers' loads.

use std::sync::Arc;

use cascache_core::event::EventKind;

use super::{
    Caller, Request,
    flights::{Ended, Outcome},
    state::{History, KeyState, Miss},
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
        let mut unchecked = Vec::new();
        let mut failed = states.iter().any(|state| self.is_fatal(state));
        for state in states.iter_mut().filter(|state| matches!(state, KeyState::Waiting(..))) {
            if failed {
                return;
            }
            let KeyState::Waiting(miss, waiter) = std::mem::take(state) else { continue };
            *state = match waiter.outcome().await {
                Outcome::Ended(ended) if !self.can_use(caller, &ended) => {
                    // The next leader's result would be of no more use.
                    KeyState::Unread(History { alone: true, ..miss.history })
                }
                Outcome::Ended(ended) if caller.arrival.ticket < ended.began => {
                    self.share(miss, &ended)
                }
                Outcome::Ended(ended) => match ended.proof().stamp().cloned() {
                    Some(stamp) if stamp.inputs().is_empty() => self.share(miss, &ended),
                    stamp => {
                        let state = KeyState::Unread(miss.history);
                        if let Some(stamp) = stamp {
                            unchecked.push((miss, ended, stamp));
                        }
                        state
                    }
                },
                Outcome::Dismissed => KeyState::Unread(miss.history),
                Outcome::Abandoned => {
                    self.engine
                        .observer
                        .emit(Some(self.keys[miss.index]), EventKind::LoadTakenOver);
                    KeyState::Unread(miss.history)
                }
            };
            failed = self.is_fatal(state);
        }
        if !unchecked.is_empty() {
            let stamps: Vec<_> = unchecked.iter().map(|(_, _, stamp)| stamp).collect();
            let live = self.engine.inputs.check(&stamps, Purpose::Read, self.call.currency).await;
            for ((miss, ended, _), _) in unchecked.into_iter().zip(live).filter(|(_, live)| *live) {
                let index = miss.index;
                states[index] = self.share(miss, &ended);
            }
        }
    }

    fn can_use(&self, caller: &Caller, ended: &Ended<V>) -> bool {
        match &ended.result {
            Ok(answer) => self.call.takes(answer.value.as_ref()),
            Err(failure) => failure.suits(caller.source),
        }
    }

    fn share(&self, miss: Box<Miss<V>>, ended: &Arc<Ended<V>>) -> KeyState<V> {
        match &ended.result {
            Ok(answer) => {
                self.engine.observer.emit(Some(self.keys[miss.index]), EventKind::LoadShared);
                KeyState::Answered(Answer::clone(answer))
            }
            Err(failure) => KeyState::Failed(miss, failure.clone()),
        }
    }
}
