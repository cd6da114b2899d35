//! Stores values, each only while its fences are live.

use std::time::Duration;

use bytes::Bytes;
use cascache_core::{Error, Fence, WriteOutcome};

use super::{fence_bytes, millis};
use crate::{
    client::{Command, Reply},
    routing::{Fault, Link, Operation, Route, Script, unexpected},
};

static PUT: Script = Script::new(include_str!("put.lua"));

/// The longest string that Redis takes by default. It hangs up on a longer one.
const MAX_VALUE_LEN: usize = 512 * 1024 * 1024;

pub(crate) struct Put {
    pub(crate) key: Bytes,
    pub(crate) value: Bytes,
    pub(crate) ttl: Duration,
    pub(crate) fence: Option<Fence>,
    /// Fences of other keys in the same slot.
    pub(crate) requires: Vec<(Bytes, Fence)>,
}

impl Operation for Put {
    type Output = WriteOutcome;

    fn key(&self) -> &Bytes {
        &self.key
    }

    fn weight(&self) -> usize {
        1 + self.requires.len() + self.value.len() / 4096
    }

    async fn run(batch: &[Self], route: Route<'_>) -> Result<Vec<WriteOutcome>, Fault> {
        let mut outcomes = vec![WriteOutcome::VersionMismatch; batch.len()];
        let mut sent = Vec::with_capacity(batch.len());
        for (index, put) in batch.iter().enumerate() {
            if put.is_of_this_incarnation(route.link).await? {
                sent.push((index, put));
            }
        }
        if sent.is_empty() {
            return Ok(outcomes);
        }
        let mut replies = route.eval(&PUT, |command| arguments(command, &sent)).await?.into_iter();
        for (index, _) in sent {
            outcomes[index] = match replies.next() {
                Some(Reply::Number(0)) => WriteOutcome::VersionMismatch,
                Some(Reply::Number(1)) => WriteOutcome::Stored,
                Some(Reply::Number(2)) => WriteOutcome::Rejected,
                _ => return Err(unexpected("a write").into()),
            };
        }
        Ok(outcomes)
    }
}

impl Put {
    async fn is_of_this_incarnation(&self, link: &Link) -> Result<bool, Error> {
        if let Some(own) = self.fence
            && !link.is_current(own).await?
        {
            return Ok(false);
        }
        for (_, fence) in &self.requires {
            if !link.is_current(*fence).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

fn arguments(mut command: Command, puts: &[(usize, &Put)]) -> Command {
    command = command.number(puts.iter().map(|(_, put)| 1 + put.requires.len() as u64).sum());
    for (_, put) in puts {
        command =
            command.arg(put.key.clone()).args(put.requires.iter().map(|(key, _)| key.clone()));
    }
    for (_, put) in puts {
        let mut fences = Vec::with_capacity(put.requires.len() * Fence::LEN);
        put.requires.iter().for_each(|(_, fence)| fences.extend(fence.as_bytes()));
        command = command.arg(fence_bytes(put.fence)).arg(fences);
        command = match put.value.len() {
            ..=MAX_VALUE_LEN => command.arg(put.value.clone()).number(millis(put.ttl)),
            _ => command.arg("").number(0),
        };
    }
    command
}
