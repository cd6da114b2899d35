//! Passes on what `step.lua` publishes.

use std::{convert::Infallible, time::Duration};

use bytes::{Buf, Bytes};
use cascache_core::{
    Error, Fence,
    lease::{Listener, MemberId, Position, Signal},
};
use tokio::time::sleep;

use crate::{backend::Backend, client::Subscription, routing::Traffic};

const RETRY: Duration = Duration::from_millis(250);

pub(super) async fn watch(backend: &Backend, key: String, channel: String, listener: Listener) {
    loop {
        let _ = relay(backend, &key, &channel, &listener).await;
        sleep(RETRY).await;
    }
}

async fn relay(
    backend: &Backend,
    key: &str,
    channel: &str,
    listener: &Listener,
) -> Result<Infallible, Error> {
    let link = backend.lanes()?.router.link(key.as_bytes(), Traffic::Urgent).await?;
    let primary = link.connection();
    let mut subscription =
        Subscription::open(&backend.plan.dialer, primary.address(), &[channel]).await?;
    listener(Signal::Changed);
    let messages = async {
        loop {
            listener(subscription.next().await?.and_then(signal).unwrap_or(Signal::Changed));
        }
    };
    // The subscription ends with the link, and so follows it to a new primary.
    tokio::select! {
        ended = messages => ended,
        reason = primary.closed() => Err(reason.error),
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
