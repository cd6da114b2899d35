//! Leases for near caches: one hash and one pub/sub channel for each namespace, and a channel for
//! each writer.

mod acknowledgement;
mod push;
mod step;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use cascache_core::{
    BoxFuture, Error, Namespace,
    lease::{Leases, Listener, MemberId, Position, Renewal, Roster},
};

use self::{
    acknowledgement::Acknowledgement,
    push::Watch,
    step::{Action, Answer, Step},
};
use crate::backend::Backend;

const MAX_ENTRY_LEN: usize = 64 * 1024;

pub(crate) struct RedisLeases {
    backend: Arc<Backend>,
    length: Duration,
    database: u8,
}

impl RedisLeases {
    pub(crate) fn new(backend: Arc<Backend>, length: Duration, database: u8) -> Self {
        Self { backend, length, database }
    }

    async fn step(&self, namespace: &Namespace, action: Action) -> Result<Answer, Error> {
        let (key, channel) = (self.state_key(namespace).into(), self.channel(namespace).into());
        let step = Step { key, channel, length: self.length, action };
        self.backend.lanes()?.router.run_alone(&step).await
    }

    /// Channels, unlike keys, are shared by all databases.
    fn channel(&self, namespace: &Namespace) -> String {
        format!("{}{}", self.state_key(namespace), self.database)
    }

    fn writer_channel(&self, namespace: &Namespace, writer: MemberId) -> String {
        format!("{}:{writer}", self.channel(namespace))
    }

    async fn listen(&self, namespace: &Namespace, writer: Option<MemberId>, listener: Listener) {
        let (key, shared) = (self.state_key(namespace), self.channel(namespace));
        let own = writer.map(|writer| self.writer_channel(namespace, writer));
        Watch { backend: &self.backend, key, shared, own, listener }.run().await;
    }

    fn state_key(&self, namespace: &Namespace) -> String {
        self.backend.plan.prefix.text(namespace.prefix()) + "~"
    }
}

impl Leases for RedisLeases {
    fn length(&self) -> Duration {
        self.length
    }

    fn renew<'a>(
        &'a self,
        namespace: &'a Namespace,
        member: MemberId,
        applied: Option<Position>,
    ) -> BoxFuture<'a, Result<Renewal, Error>> {
        Box::pin(
            async move { self.step(namespace, Action::Renew(member, applied)).await?.renewal() },
        )
    }

    fn append<'a>(
        &'a self,
        namespace: &'a Namespace,
        entry: Bytes,
    ) -> BoxFuture<'a, Result<Roster, Error>> {
        Box::pin(async move {
            if entry.len() > MAX_ENTRY_LEN {
                return Err(Error::invalid_input(format!(
                    "the log entry is {} bytes long; the limit is {MAX_ENTRY_LEN}",
                    entry.len()
                )));
            }
            self.step(namespace, Action::Append(entry)).await?.roster(self.length)
        })
    }

    fn roster<'a>(&'a self, namespace: &'a Namespace) -> BoxFuture<'a, Result<Roster, Error>> {
        Box::pin(async move { self.step(namespace, Action::Roster).await?.roster(self.length) })
    }

    fn resign<'a>(
        &'a self,
        namespace: &'a Namespace,
        member: MemberId,
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move { self.step(namespace, Action::Resign(member)).await.map(drop) })
    }

    fn watch<'a>(&'a self, namespace: &'a Namespace, listener: Listener) -> BoxFuture<'a, ()> {
        Box::pin(self.listen(namespace, None, listener))
    }

    fn watch_as<'a>(
        &'a self,
        namespace: &'a Namespace,
        writer: MemberId,
        listener: Listener,
    ) -> BoxFuture<'a, ()> {
        Box::pin(self.listen(namespace, Some(writer), listener))
    }

    fn acknowledge<'a>(
        &'a self,
        namespace: &'a Namespace,
        member: MemberId,
        applied: Position,
        writer: MemberId,
    ) -> BoxFuture<'a, Result<bool, Error>> {
        Box::pin(async move {
            let key = self.state_key(namespace).into();
            let channel = self.writer_channel(namespace, writer).into();
            let acknowledgement = Acknowledgement { key, channel, member, applied };
            self.backend.lanes()?.router.run_alone(&acknowledgement).await
        })
    }

    fn renew_silently<'a>(
        &'a self,
        namespace: &'a Namespace,
        member: MemberId,
        applied: Option<Position>,
    ) -> BoxFuture<'a, Result<Renewal, Error>> {
        let action = Action::RenewSilently(member, applied);
        Box::pin(async move { self.step(namespace, action).await?.renewal() })
    }
}
