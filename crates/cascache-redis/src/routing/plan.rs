//! What the routers of one store have in common, whichever runtime each is on.

use std::{
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

use super::{Journal, agreement::Agreement, large::LargeKeys, room::Room};
use crate::{
    client::{Deployment, Dialer, Settings},
    prefix::Prefix,
};

/// The most commands that may wait for Redis at once.
pub(super) const MAX_WAITING: usize = 65_536;

/// The most keys that may be in flight in calls that are sent whole. It is room for the most inputs
/// and tags of an entry, and leaves half of [`MAX_WAITING`] to other calls.
const MAX_SENT_WHOLE: usize = MAX_WAITING / 2;

const WARNING: &str = "Redis forbids a command, key or channel that the store needs, so it may \
    cache nothing or fail to invalidate: RedisStore::check() names what to allow";

pub(crate) struct Plan {
    pub(crate) deployment: Deployment,
    /// For the servers that hold data.
    pub(crate) dialer: Dialer,
    pub(crate) prefix: Prefix,
    pub(super) detect_rollbacks: bool,
    /// Only Sentinel leaves a replaced primary answering.
    pub(super) journal: Option<Journal>,
    pub(super) agreement: Agreement,
    pub(super) large: LargeKeys,
    pub(super) room: Room,
    pub(super) sent_whole: Room,
    /// Whether a server has forbidden something, in the last check or since.
    restricted: AtomicBool,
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
        let (large, room) = (LargeKeys::default(), Room::new(MAX_WAITING));
        let (sent_whole, restricted) = (Room::new(MAX_SENT_WHOLE), AtomicBool::new(false));
        Self {
            deployment,
            dialer,
            prefix,
            detect_rollbacks,
            journal,
            agreement: Agreement::default(),
            large,
            room,
            sent_whole,
            restricted,
        }
    }

    pub(crate) fn set_restricted(&self, restricted: bool) {
        self.restricted.store(restricted, Ordering::Relaxed);
    }

    pub(crate) fn warning(&self) -> Option<&'static str> {
        self.restricted.load(Ordering::Relaxed).then_some(WARNING)
    }
}
