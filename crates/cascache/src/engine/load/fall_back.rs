//! Step five: serve the entries that failed loads were to replace.

use cascache_core::{Error, event::EventKind};

use super::{Request, state::KeyState};
use crate::{
    engine::{ages::Age, read::Look},
    storage::Value,
};

impl<V: Value> Request<'_, V> {
    /// They are read again, since an invalidate may have landed during the load, and only age is
    /// forgiven.
    pub(super) async fn fall_back(&self, states: &mut [KeyState<V>]) -> Result<(), Error> {
        let failed =
            self.keys.iter().zip(&*states).filter(|it| matches!(it.1, KeyState::Failed(..)));
        let keys: Vec<&str> = failed.map(|(&key, _)| key).collect();
        let found = self.engine.inspect(&keys, &self.call, Look::Read, Age::serves_on_error).await;
        let mut found = found.unwrap_or_default().into_iter();
        for (key, state) in self.keys.iter().zip(states) {
            if let KeyState::Failed(_, error) = state {
                let aged = found.next().and_then(|mut cached| cached.take_if(Age::serves_on_error));
                *state = KeyState::Answered(aged.ok_or_else(|| error.clone())?);
                self.engine.observer.emit(Some(key), EventKind::ServedOnError);
            }
        }
        Ok(())
    }
}
