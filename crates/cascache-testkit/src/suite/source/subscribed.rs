//! A spy with its subscription, which it uses as a cache would.

use std::{sync::Arc, time::Duration};

use cascache_core::source::{Changes, Passes, Source, Subscriber, Subscription};
use tokio::time::{sleep, timeout};

use super::{
    SourceHarness,
    spy::{Fences, Spy},
};
use crate::suite::inputs::unique;

/// How long a source may take over anything. It covers slow polls and a busy machine.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);

pub(super) struct Subscribed {
    pub(super) spy: Arc<Spy>,
    pub(super) subscription: Box<dyn Subscription>,
}

impl Subscribed {
    pub(super) fn new(source: &dyn Source, spy: Spy) -> Self {
        let spy = Arc::new(spy);
        let subscription = source.subscribe(Arc::<Spy>::downgrade(&spy));
        Self { spy, subscription: subscription.expect("subscribe failed") }
    }

    /// A cache that has caught up, in a namespace that no other test uses.
    pub(super) async fn ready(harness: &impl SourceHarness, fences: Fences) -> Self {
        Self::new(harness.source(), Spy::new(&unique(), fences)).caught_up().await
    }

    pub(super) async fn caught_up(self) -> Self {
        self.until_readable().await;
        self.spy.forget();
        self
    }

    pub(super) fn namespace(&self) -> &str {
        self.spy.namespace().name()
    }

    pub(super) fn passes(&self) -> &dyn Passes {
        self.subscription.passes().expect("the subscription has no passes")
    }

    /// Whether a read that starts now may hit.
    pub(super) async fn read(&self) -> bool {
        match self.subscription.passes().filter(|passes| passes.is_strict()) {
            Some(passes) => passes.wait(passes.next()).await,
            None => self.spy.may_serve() || self.subscription.is_current().await,
        }
    }

    pub(super) async fn until_readable(&self) {
        eventually("the cache was never allowed a hit", async || self.read().await).await;
    }

    /// Keeps reading until `changes` has been invalidated, since reads may be what drives a source.
    pub(super) async fn until_applied(&self, what: &str, changes: &Changes) {
        eventually(&format!("{what} never reached the cache"), async || {
            self.read().await;
            self.spy.has_applied(changes)
        })
        .await;
    }
}

/// Waits until `holds` is true, and panics with `failure` if it never is.
pub(super) async fn eventually(failure: &str, mut holds: impl AsyncFnMut() -> bool) {
    let waiting = async {
        while !holds().await {
            sleep(Duration::from_millis(20)).await;
        }
    };
    assert!(timeout(PATIENCE, waiting).await.is_ok(), "{failure}");
}

pub(super) fn keys(names: impl IntoIterator<Item = impl Into<String>>) -> Changes {
    let mut changes = Changes::default();
    names.into_iter().for_each(|name| changes.add_key(name.into()));
    changes
}

pub(super) fn tags(names: impl IntoIterator<Item = impl Into<String>>) -> Changes {
    let mut changes = Changes::default();
    names.into_iter().for_each(|name| changes.add_tag(name.into()));
    changes
}
