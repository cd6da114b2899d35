//! The options for loads, and what the loading calls of one cache share.

use std::{sync::Arc, time::Duration};

use super::{
    failure::ErrorFilter, flights::Flights, guesses::MissStreak, held_errors::HeldErrors,
    permits::Permits,
};
use crate::target::Target;

/// How long waiters trust a leader when no `load_timeout` says how long a load may take.
const DEFAULT_PATIENCE: Duration = Duration::from_secs(5);

/// What a leader gets on top of `load_timeout` for its calls to the store.
const STORE_ALLOWANCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct LoadPolicy {
    pub(crate) unshared: bool,
    pub(crate) per_key: Option<usize>,
    pub(crate) concurrent: Option<usize>,
    pub(crate) timeout: Option<Duration>,
    pub(crate) takeover_after: Option<Duration>,
    pub(crate) across_replicas: Option<Duration>,
    pub(crate) held_errors: Option<HeldErrors>,
    /// The errors that an aged value may stand in for, if not all.
    pub(crate) hidden_errors: Option<ErrorFilter>,
}

pub(crate) struct Loads<V> {
    pub(crate) flights: Arc<Flights<V>>,
    pub(super) permits: Option<Permits>,
    pub(super) miss_streak: MissStreak,
}

impl<V> Loads<V> {
    pub(crate) fn new(policy: &LoadPolicy) -> Self {
        let load = policy.timeout.map_or(DEFAULT_PATIENCE, |it| it.saturating_add(STORE_ALLOWANCE));
        let load = policy.takeover_after.unwrap_or(load);
        let patience = load.saturating_add(policy.across_replicas.unwrap_or_default());
        Self {
            flights: Arc::new(Flights::new(patience)),
            permits: policy.concurrent.map(Permits::new),
            miss_streak: MissStreak::default(),
        }
    }

    /// This process is invalidating the target.
    pub(crate) fn end_held_errors(&self, policy: &LoadPolicy, target: &Target<'_>) {
        if let Some(held) = &policy.held_errors {
            held.end(target, self.flights.tick());
        }
    }
}
