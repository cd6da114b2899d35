//! What a background task last found out.

use std::time::Duration;

use tokio::time::Instant;

use super::Plan;

/// It lapses unless the task renews it.
///
/// Tasks stand still while their runtime is idle or blocked. The next call then waits for news, so
/// it neither trusts a server that has been replaced nor fails for an outage that is long over.
pub(super) struct Finding<T>(Option<(T, Instant)>);

impl<T> Finding<T> {
    pub(super) const NONE: Self = Self(None);

    pub(super) fn new(value: T, lasts: Duration) -> Self {
        Self(Some((value, Instant::now() + lasts)))
    }

    /// The outcome of an attempt to connect, which lasts until the next has had time to finish.
    pub(super) fn until_retried(value: T, plan: &Plan) -> Self {
        Self::new(value, Duration::from_secs(1) + plan.dialer.timeout() * 2)
    }

    pub(super) fn current(&self, now: Instant) -> Option<&T> {
        self.0.as_ref().filter(|(_, until)| now < *until).map(|(value, _)| value)
    }
}
