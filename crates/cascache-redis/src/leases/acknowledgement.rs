//! Tells one writer how far a member has applied the log.

use bytes::Bytes;
use cascache_core::lease::{MemberId, Position};
use futures_util::future::try_join_all;

use crate::{
    client::{Command, Reply},
    many::Many,
    routing::{Fault, Operation, Route, Traffic},
};

/// Its output is whether anyone on the server listens to `channel`.
pub(super) struct Acknowledgement {
    /// The lease state. Writers subscribe on its node, and a node counts only its own subscribers.
    pub(super) key: Bytes,
    pub(super) channel: Bytes,
    pub(super) member: MemberId,
    pub(super) applied: Position,
}

impl Operation for Acknowledgement {
    type Output = bool;

    fn key(&self) -> &Bytes {
        &self.key
    }

    fn traffic(_: &[Self]) -> Traffic {
        Traffic::Urgent
    }

    async fn run(batch: &[Self], route: Route<'_>) -> Result<Many<bool>, Fault> {
        try_join_all(batch.iter().map(|one| one.publish(route))).await.map(Many::List)
    }
}

impl Acknowledgement {
    async fn publish(&self, route: Route<'_>) -> Result<bool, Fault> {
        let Position { epoch, sequence } = self.applied;
        let (sequence, member) = (sequence.to_be_bytes(), self.member.as_u64().to_be_bytes());
        let message = [&b"A"[..], epoch.as_bytes(), &sequence, &member].concat();
        match route.send(Command::new("PUBLISH").arg(self.channel.clone()).arg(message)).await {
            Ok(reply) => Ok(matches!(reply, Reply::Number(1..))),
            // An ACL may allow only the namespace's own channel, or none.
            Err(Fault::Refused(..)) => Ok(false),
            Err(fault) => Err(fault),
        }
    }
}
