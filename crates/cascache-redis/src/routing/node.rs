//! One primary, with a link for each kind of traffic.

use std::sync::{Arc, OnceLock};

use cascache_core::Error;
use tokio::time::Instant;

use super::{
    Link, Plan, Traffic,
    keeper::{Keeper, Locator, Outage},
};

pub(super) struct Node {
    plan: Arc<Plan>,
    locator: Arc<Locator>,
    ordinary: Keeper,
    /// These two start when they are first needed.
    urgent: OnceLock<Keeper>,
    bulky: OnceLock<Keeper>,
}

impl Node {
    pub(super) fn start(plan: &Arc<Plan>, locator: Locator) -> Self {
        let (plan, locator) = (Arc::clone(plan), Arc::new(locator));
        let ordinary = Keeper::start(&plan, &locator, Traffic::Ordinary);
        Self { plan, locator, ordinary, urgent: OnceLock::new(), bulky: OnceLock::new() }
    }

    /// The link for `traffic`, if it is ready.
    #[inline]
    pub(super) fn link_at(&self, now: Instant, traffic: Traffic) -> Option<Arc<Link>> {
        self.keeper(traffic).link_at(now)?.ok()
    }

    pub(super) async fn link(&self, traffic: Traffic) -> Result<Arc<Link>, Error> {
        if traffic != Traffic::Ordinary {
            let (keeper, now) = (self.keeper(traffic), Instant::now());
            let own = match (keeper.link_at(now), self.ordinary.link_at(now)) {
                (Some(own), _) => own,
                (None, Some(Err(outage))) => Err(outage),
                (None, _) => keeper.link().await,
            };
            // A server that takes no more connections or logins may still serve the one it has.
            if !matches!(own, Err(Outage::Unreachable(_))) {
                return own.map_err(Outage::into_error);
            }
        }
        self.ordinary.link().await.map_err(Outage::into_error)
    }

    #[inline]
    fn keeper(&self, traffic: Traffic) -> &Keeper {
        let start = || Keeper::start(&self.plan, &self.locator, traffic);
        match traffic {
            Traffic::Ordinary => &self.ordinary,
            Traffic::Urgent => self.urgent.get_or_init(start),
            Traffic::Bulky => self.bulky.get_or_init(start),
        }
    }
}
