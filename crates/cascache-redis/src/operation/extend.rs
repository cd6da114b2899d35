//! Makes fences last longer.

use std::time::Duration;

use bytes::Bytes;
use cascache_core::Fence;

use super::{fence_bytes, millis, with_keys};
use crate::{
    client::Reply,
    many::Many,
    routing::{Fault, Operation, Route, Script},
};

static EXTEND: Script = Script::new(include_str!("extend.lua"));

pub(crate) struct Extend {
    pub(crate) key: Bytes,
    /// The fence that the key must have, if it matters which.
    pub(crate) fence: Option<Fence>,
    pub(crate) ttl: Duration,
}

impl Operation for Extend {
    /// Whether the given fence is live.
    type Output = bool;

    fn key(&self) -> &Bytes {
        &self.key
    }

    async fn run(batch: &[Self], route: Route<'_>) -> Result<Many<bool>, Fault> {
        let arguments = |command| {
            batch.iter().fold(with_keys(command, batch), |command, extend| {
                command.arg(fence_bytes(extend.fence)).number(millis(extend.ttl))
            })
        };
        let replies = route.eval(&EXTEND, arguments).await?;
        let mut live = Vec::with_capacity(batch.len());
        for (extend, reply) in batch.iter().zip(replies) {
            live.push(match (extend.fence, reply) {
                (Some(fence), Reply::Number(1)) => route.link.is_current(fence).await?,
                _ => false,
            });
        }
        Ok(Many::List(live))
    }
}
