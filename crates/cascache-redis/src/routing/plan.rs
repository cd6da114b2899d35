//! What the routers of one store have in common, whichever runtime each is on.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use super::{agreement::Agreement, large::LargeKeys, link::LinkRules, room::Room};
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
    pub(super) links: LinkRules,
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
        let deployment = Deployment::new(&settings, timeout);
        let links = LinkRules {
            prefix: prefix.clone(),
            detect_rollbacks,
            is_standalone: matches!(deployment, Deployment::Standalone(_)),
            journal: matches!(deployment, Deployment::Sentinel { .. }).then(Arc::default),
        };
        Self {
            deployment,
            dialer: Dialer::new(settings, timeout),
            prefix,
            links,
            agreement: Agreement::default(),
            large: LargeKeys::default(),
            room: Room::new(MAX_WAITING),
            sent_whole: Room::new(MAX_SENT_WHOLE),
            restricted: AtomicBool::new(false),
        }
    }

    pub(crate) fn set_restricted(&self, restricted: bool) {
        self.restricted.store(restricted, Ordering::Relaxed);
    }

    pub(crate) fn warning(&self) -> Option<&'static str> {
        self.restricted.load(Ordering::Relaxed).then_some(WARNING)
    }
}
