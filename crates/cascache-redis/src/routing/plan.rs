//! What the routers of one store have in common, whichever runtime each is on.

use std::time::Duration;

use tokio::sync::Semaphore;

use super::{Journal, large::LargeKeys};
use crate::{
    client::{Deployment, Dialer, Settings},
    prefix::Prefix,
};

/// The most commands that may wait for Redis at once.
pub(super) const MAX_WAITING: usize = 65_536;

pub(crate) struct Plan {
    pub(crate) deployment: Deployment,
    /// For the servers that hold data.
    pub(crate) dialer: Dialer,
    pub(crate) prefix: Prefix,
    pub(super) detect_rollbacks: bool,
    /// Only Sentinel leaves a replaced primary answering.
    pub(super) journal: Option<Journal>,
    pub(super) large: LargeKeys,
    pub(super) room: Semaphore,
}

impl Plan {
    pub(crate) fn new(
        settings: Settings,
        timeout: Duration,
        prefix: Prefix,
        detect_rollbacks: bool,
    ) -> Self {
        let (deployment, dialer) = settings.deployment(timeout);
        let journal = matches!(deployment, Deployment::Sentinel { .. }).then(Journal::default);
        let (large, room) = (LargeKeys::default(), Semaphore::new(MAX_WAITING));
        Self { deployment, dialer, prefix, detect_rollbacks, journal, large, room }
    }
}
