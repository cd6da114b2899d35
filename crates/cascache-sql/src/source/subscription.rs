//! What a cache holds of its source.

use std::{sync::Arc, time::Duration};

use cascache_core::{
    BoxFuture, Error,
    source::{Passes, Subscription},
};

use crate::{
    commit::{Locks, name_slot, namespace_slot},
    dialect::Dialect,
    follow::{FollowedCache, Follower},
};

pub(super) struct SqlSubscription<DB: Dialect> {
    pub(super) follower: Arc<Follower<DB>>,
    pub(super) locks: Arc<Locks>,
    pub(super) cache: Arc<FollowedCache>,
    /// A strict cache with local fences does not, since a later pass ends whatever it has stored.
    pub(super) probes: bool,
}

impl<DB: Dialect> Subscription for SqlSubscription<DB> {
    fn is_current(&self) -> BoxFuture<'_, bool> {
        Box::pin(self.follower.is_current(&self.cache))
    }

    fn probe<'a>(
        &'a self,
        keys: &'a [&'a str],
        tags: &'a [&'a str],
    ) -> BoxFuture<'a, Result<bool, Error>> {
        Box::pin(async move { Ok(!self.probe_each(keys, tags).await?.contains(&false)) })
    }

    fn probe_each<'a>(
        &'a self,
        keys: &'a [&'a str],
        tags: &'a [&'a str],
    ) -> BoxFuture<'a, Result<Vec<bool>, Error>> {
        Box::pin(async move {
            if !self.probes {
                return Ok(vec![true; keys.len() + tags.len()]);
            }
            let whole = namespace_slot(&self.cache.namespace);
            let slots: Vec<_> = keys.iter().chain(tags).copied().map(name_slot).collect();
            let asked = slots.iter().copied().chain([whole]).collect();
            let held = self.locks.probe(self.follower.database(), asked).await?;
            Ok(slots.iter().map(|slot| !held.contains(slot) && !held.contains(&whole)).collect())
        })
    }

    fn reports_holds(&self) -> bool {
        true
    }

    fn loader_added(&self) {
        self.follower.survey_stacks();
    }

    fn passes(&self) -> Option<&dyn Passes> {
        Some(self)
    }
}

impl<DB: Dialect> Passes for SqlSubscription<DB> {
    fn source_id(&self) -> u64 {
        self.follower.id
    }

    fn is_strict(&self) -> bool {
        self.cache.is_strict
    }

    fn next(&self) -> u64 {
        self.follower.next_pass()
    }

    fn wait(&self, pass: u64) -> BoxFuture<'_, bool> {
        Box::pin(self.follower.reaches(&self.cache, pass))
    }

    fn sync(&self) -> BoxFuture<'_, bool> {
        Box::pin(async { self.follower.sync().await.is_ok() })
    }

    fn age(&self) -> Option<Duration> {
        self.follower.age(&self.cache)
    }
}
