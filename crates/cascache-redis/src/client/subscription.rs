//! A connection that listens to pub/sub channels.

use std::time::Duration;

use bytes::Bytes;
use cascache_core::Error;
use fred::{
    interfaces::{EventInterface, PubsubInterface},
    types::Message,
};
use tokio::{
    sync::broadcast::{Receiver, error::RecvError},
    time::timeout,
};

use super::{Address, Command, Connection, Dialer, Refusal, Reply};

/// How long a subscription stays silent before it checks that the server is still there.
const PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct Subscription {
    connection: Connection,
    messages: Receiver<Message>,
}

impl Subscription {
    /// Returns once the server has subscribed us.
    pub(crate) async fn open(
        dialer: &Dialer,
        address: &Address,
        channels: &[&str],
    ) -> Result<Self, Error> {
        let connection = dialer.dial_for_pushes(address).await?;
        let subscription = Self { messages: connection.client().message_rx(), connection };
        let connection = &subscription.connection;
        let subscribe = connection.client().subscribe(channels.to_vec());
        connection.in_time(async { connection.accept(subscribe.await) }).await?;
        // This stands in for the reply to SUBSCRIBE, which fred does not wait for.
        subscription.ping().await?;
        Ok(subscription)
    }

    /// Why the server refuses a subscription to `channel`, if it does.
    pub(crate) async fn refusal(
        dialer: &Dialer,
        address: &Address,
        channel: Bytes,
    ) -> Result<Option<Refusal>, Error> {
        let connection = dialer.dial(address).await?;
        // fred drops a confirmation. The first command then gets the reply to the second.
        tokio::select! {
            biased;
            reply = connection.request(Command::new("SUBSCRIBE").arg(channel)) => reply,
            reply = connection.request(Command::new("PING")) => reply,
        }
        .map(Reply::into_refusal)
    }

    /// The next message, or `None` in place of messages that were missed.
    pub(crate) async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        loop {
            let heard = tokio::select! {
                biased;
                heard = timeout(PATIENCE, self.messages.recv()) => heard,
                reason = self.connection.closed() => return Err(reason.error),
            };
            match heard {
                Ok(Ok(message)) => return Ok(message.value.into_bytes()),
                Ok(Err(RecvError::Lagged(_))) => return Ok(None),
                Ok(Err(closed)) => return Err(Error::store("the subscription ended", closed)),
                Err(_) => self.ping().await?,
            }
        }
    }

    async fn ping(&self) -> Result<(), Error> {
        match self.connection.request(Command::new("PING")).await? {
            Reply::Refused(refusal) => Err(Error::store("Redis refused a subscription", refusal)),
            _ => Ok(()),
        }
    }
}
