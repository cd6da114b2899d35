//! Step three: run one [job](super::job) for all the keys that the call leads.

use std::sync::Arc;

use cascache_core::{BoxFuture, Error};

use super::{
    Caller, Request, Source, SourceKind,
    job::Job,
    state::{KeyState, Lead, Moves, keys_of},
};
use crate::{engine::bypass::Bypass, storage::Value, tasks::joined};

impl<V: Value> Request<'_, V> {
    pub(super) async fn lead(
        &self,
        caller: &Caller,
        states: &mut [KeyState<V>],
        source: &mut dyn Source<V>,
    ) -> Result<(), Error> {
        let leads = take_leads(states);
        if !leads.is_empty() {
            let _waiting = caller.outer.as_ref().map(|outer| outer.node().wait_for(caller.node));
            let moves = match self.spawn(caller, leads, source) {
                Ok(task) => task.await?,
                Err(leads) => self.job(caller).run(leads, source).await,
            };
            apply(moves, states);
        }
        Ok(())
    }

    /// Starts loads that the call does not wait for.
    pub(super) fn refresh(&self, caller: &Caller, leads: Vec<Lead<V>>, source: &dyn Source<V>) {
        if !leads.is_empty()
            && let Err(leads) = self.spawn(&Caller { outer: None, ..*caller }, leads, source)
        {
            leads.into_iter().for_each(|(_, leader)| leader.dismiss());
        }
    }

    /// Starts the job in a task of its own, or gives back its keys if it cannot run in one.
    fn spawn(
        &self,
        caller: &Caller,
        leads: Vec<Lead<V>>,
        source: &dyn Source<V>,
    ) -> Result<Joined<V>, Vec<Lead<V>>> {
        // A bypass would not reach into the task, and nobody else waits for its load.
        if caller.source == SourceKind::Owned
            && Bypass::current().is_none()
            && let Some(permit) = self.engine.tasks.try_permit()
            && let Some(mut source) = source.detach(&keys_of(&leads))
        {
            let job = self.job(caller);
            let task = permit.spawn(async move { job.run(leads, &mut *source).await });
            return Ok(Box::pin(joined(task)));
        }
        Err(leads)
    }

    fn job(&self, caller: &Caller) -> Job<V> {
        Job { engine: Arc::clone(self.engine), call: self.call.clone(), caller: caller.clone() }
    }
}

type Joined<V> = BoxFuture<'static, Result<Moves<V>, Error>>;

fn take_leads<V: Clone>(states: &mut [KeyState<V>]) -> Vec<Lead<V>> {
    let mut leads = Vec::new();
    for state in states.iter_mut().filter(|state| matches!(state, KeyState::Leading(..))) {
        if let KeyState::Leading(miss, leader) = std::mem::take(state) {
            leads.push((miss, leader));
        }
    }
    leads
}

fn apply<V: Clone>(moves: Moves<V>, states: &mut [KeyState<V>]) {
    for (index, state) in moves {
        states[index] = state;
    }
}
