//! Step three: run one [job](super::job) for all the keys that the call leads. If the cache owns the
//! loader, the job runs in a task of its own.

use std::{mem::replace, sync::Arc};

use cascache_core::Error;
use tokio::task::JoinHandle;

use super::{
    LoadFn, LoadKind,
    job::Job,
    state::{KeyState, keys_led},
};
use crate::{
    engine::{Options, context::Bypass},
    storage::Value,
    tasks::joined,
};

/// A task that has taken the states of some keys, and their places among the call's.
pub(super) struct Spawned<V: Clone>(JoinHandle<Vec<KeyState<V>>>, Vec<usize>);

impl<V: Clone> Spawned<V> {
    pub(super) async fn rejoin(self, states: &mut [KeyState<V>]) -> Result<(), Error> {
        joined(self.0).await?.into_iter().zip(self.1).for_each(|(state, at)| states[at] = state);
        Ok(())
    }
}

impl<V: Value> Job<'_, V> {
    /// Starts it in a task of its own, if it can run in one.
    #[inline]
    pub(super) fn spawn(
        &self,
        states: &mut [KeyState<V>],
        load: &dyn LoadFn<V>,
    ) -> Option<Spawned<V>> {
        // A bypass would not reach into the task, and nobody else waits for its load.
        if self.caller.kind != LoadKind::Owned || Bypass::current().is_some() {
            return None;
        }
        let (permit, mut load) = (self.engine.tasks.try_permit()?, load.detach(&keys_led(states))?);
        let leads = states.iter_mut().enumerate().filter(|(_, state)| state.is_leading());
        let (places, mut leads): (_, Vec<_>) =
            leads.map(|(at, state)| (at, replace(state, KeyState::new()))).unzip();
        let (engine, caller) = (Arc::clone(self.engine), self.caller.clone());
        let (options, call) = (self.call.options.clone(), self.call.with(Options::NONE));
        let task = permit.spawn(async move {
            let job = Job { engine: &engine, call: call.with(&options), caller: &caller };
            job.run(&mut leads, &mut *load).await;
            leads
        });
        Some(Spawned(task, places))
    }
}
