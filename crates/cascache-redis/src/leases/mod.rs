//! Leases for near caches: one hash and one pub/sub channel for each namespace.

mod push;
mod step;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use cascache_core::{
    BoxFuture, Error, Namespace,
    lease::{Leases, Listener, MemberId, Position, Renewal, Roster},
};

use self::step::{Action, Answer, Step};
use crate::routing::Router;

const MAX_ENTRY_LEN: usize = 64 * 1024;

pub(crate) struct RedisLeases {
    router: Arc<Router>,
    length: Duration,
    database: u8,
}

impl RedisLeases {
    pub(crate) fn new(router: Arc<Router>, length: Duration, database: u8) -> Self {
        Self { router, length, database }
    }

    async fn step(&self, namespace: &Namespace, action: Action) -> Result<Answer, Error> {
        let (key, channel) = (state_key(namespace).into(), self.channel(namespace).into());
        self.router.run_alone(&Step { key, channel, length: self.length, action }).await
    }

    /// Channels, unlike keys, are shared by all databases.
    fn channel(&self, namespace: &Namespace) -> String {
        format!("{}{}", state_key(namespace), self.database)
    }
}

fn state_key(namespace: &Namespace) -> String {
    format!("{}~", namespace.prefix())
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
        let slot = self.router.slot(state_key(namespace).as_bytes());
        Box::pin(push::watch(&self.router, slot, self.channel(namespace), listener))
    }
}
