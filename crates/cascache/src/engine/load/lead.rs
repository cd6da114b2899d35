//! Step three: run one [job](super::job) for all the keys that the call leads.

use std::sync::Arc;

use cascache_core::Error;
use tokio::time::Instant;

use super::{
    Request, Source,
    ancestry::Ancestry,
    job::Job,
    state::{KeyState, Lead},
};
use crate::{storage::Value, tasks::joined};

impl<V: Value> Request<'_, V> {
    pub(super) async fn lead(
        &mut self,
        states: &mut [KeyState<V>],
        source: &mut Source<'_, V>,
    ) -> Result<(), Error> {
        let mut leads = Vec::new();
        for state in states.iter_mut().filter(|state| matches!(state, KeyState::Leading(..))) {
            if let KeyState::Leading(miss, leader) = std::mem::take(state) {
                leads.push((miss, leader));
            }
        }
        if leads.is_empty() {
            return Ok(());
        }
        let job = self.job(Ancestry::current());
        let moves = match source {
            Source::Borrowed(loader) => job.run(leads, &mut **loader).await,
            Source::Owned(upstream) => {
                let mut upstream = Arc::clone(upstream);
                let run = async move { job.run(leads, &mut upstream).await };
                match self.engine.tasks.try_permit() {
                    Some(permit) => joined(permit.spawn(run)).await?,
                    None => run.await,
                }
            }
        };
        for (index, state) in moves {
            states[index] = state;
        }
        Ok(())
    }

    /// Starts loads that the call does not wait for.
    pub(super) fn refresh(&mut self, leads: Vec<Lead<V>>, source: &Source<'_, V>) {
        if let Source::Owned(upstream) = source
            && !leads.is_empty()
            && let Some(permit) = self.engine.tasks.try_permit()
        {
            let (job, mut upstream) = (self.job(Ancestry::default()), Arc::clone(upstream));
            permit.spawn(async move { job.run(leads, &mut upstream).await });
        } else {
            leads.into_iter().for_each(|(_, leader)| leader.dismiss());
        }
    }

    fn job(&mut self, ancestry: Ancestry) -> Job<V> {
        let began = *self.first_led.get_or_insert_with(Instant::now);
        Job { engine: Arc::clone(self.engine), call: self.call.clone(), ancestry, began }
    }
}
