//! Passes on what `step.lua` and the members publish.

use std::{sync::Arc, time::Duration};

use bytes::{Buf, Bytes};
use cascache_core::{
    Error, Fence,
    lease::{Listener, MemberId, Position, Signal},
};
use tokio::time::sleep;

use crate::{
    backend::Backend,
    client::{Address, Subscription},
    routing::{Link, Traffic},
};

const RETRY: Duration = Duration::from_millis(250);

/// How often a subscription looks whether the lease state has moved to another node.
const REVIEW: Duration = Duration::from_secs(1);

pub(super) struct Watch<'a> {
    pub(super) backend: &'a Backend,
    /// The lease state, on whose primary it subscribes.
    pub(super) key: String,
    /// The namespace's channel.
    pub(super) shared: String,
    /// The channel for acknowledgements to this writer.
    pub(super) own: Option<String>,
    pub(super) listener: Listener,
}

impl Watch<'_> {
    pub(super) async fn run(&self) {
        loop {
            if self.relay().await.is_err() {
                sleep(RETRY).await;
            }
        }
    }

    /// Passes messages on until the subscription fails or the lease state has moved.
    async fn relay(&self) -> Result<(), Error> {
        let link = self.link().await?;
        let primary = link.connection();
        let mut subscription = self.subscribe(primary.address()).await?;
        (self.listener)(Signal::Changed);
        let messages = async {
            loop {
                let message = subscription.next().await?;
                (self.listener)(message.and_then(signal).unwrap_or(Signal::Changed));
            }
        };
        // The subscription ends with the link, and so follows it to a new primary.
        tokio::select! {
            ended = messages => ended,
            reason = primary.closed() => Err(reason.error),
            () = self.moved_from(primary.address()) => Ok(()),
        }
    }

    /// Where an ACL forbids the writer's own channel, members find nobody listening there, and
    /// acknowledge on the shared one.
    async fn subscribe(&self, primary: &Address) -> Result<Subscription, Error> {
        let dialer = &self.backend.plan.dialer;
        if let Some(own) = &self.own {
            let both = Subscription::open(dialer, primary, &[&self.shared, own]).await;
            if both.is_ok()
                || Subscription::refusal(dialer, primary, own.clone().into()).await?.is_none()
            {
                return both;
            }
        }
        Subscription::open(dialer, primary, &[&self.shared]).await
    }

    /// Messages cross a cluster, but members do not count a subscriber on another node.
    async fn moved_from(&self, primary: &Address) {
        loop {
            sleep(REVIEW).await;
            if self.link().await.is_ok_and(|link| link.connection().address() != primary) {
                return;
            }
        }
    }

    async fn link(&self) -> Result<Arc<Link>, Error> {
        self.backend.lanes()?.router.link(self.key.as_bytes(), Traffic::Urgent).await
    }
}

fn signal(mut message: Bytes) -> Option<Signal> {
    let kind = message.try_get_u8().ok()?;
    let epoch = Fence::from_bytes(message.try_get_u128().ok()?.to_be_bytes());
    let position = Position { epoch, sequence: message.try_get_u64().ok()? };
    match kind {
        b'E' => Some(Signal::Appended { at: position, entry: message }),
        b'A' => {
            let member = MemberId::from_u64(message.try_get_u64().ok()?);
            Some(Signal::Acknowledged { member, applied: position })
        }
        _ => None,
    }
}
