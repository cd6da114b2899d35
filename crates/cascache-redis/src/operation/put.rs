//! Stores values, each only while its fences are live.

use std::time::Duration;

use bytes::Bytes;
use cascache_core::{Error, Fence, WriteOutcome};

use super::{fence_bytes, millis};
use crate::{
    client::{Command, Reply, unexpected},
    many::Many,
    routing::{Fault, LARGE, Link, Operation, Route, Script, Traffic},
};

static PUT: Script = Script::new(include_str!("put.lua"));

/// The longest string that Redis takes by default. It hangs up on a longer one.
const MAX_VALUE_LEN: usize = 512 * 1024 * 1024;

/// Longer than the bytes that the script compares it with.
const NO_SUCH_FENCE: &str = "of another incarnation";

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

    fn traffic(batch: &[Self]) -> Traffic {
        let size: usize = batch.iter().map(|put| put.value.len()).sum();
        if size >= LARGE { Traffic::Bulky } else { Traffic::Ordinary }
    }

    fn value_size(&self, outcome: &WriteOutcome) -> Option<usize> {
        (*outcome == WriteOutcome::Stored).then_some(self.value.len())
    }

    async fn run(batch: &[Self], route: Route<'_>) -> Result<Many<WriteOutcome>, Fault> {
        // The places in `batch` of the writes with a fence of another incarnation.
        let mut foreign = Vec::new();
        for (place, put) in batch.iter().enumerate() {
            if !put.is_of_this_incarnation(route.link).await? {
                foreign.push(place);
            }
        }
        let outcome = |reply| match reply {
            Reply::Number(0) => Ok(WriteOutcome::VersionMismatch),
            Reply::Number(1) => Ok(WriteOutcome::Stored),
            Reply::Number(2) => Ok(WriteOutcome::Rejected),
            _ => Err(unexpected("a write").into()),
        };
        let replies = route.eval(&PUT, |command| arguments(command, batch, &foreign)).await?;
        replies.into_iter().map(outcome).collect::<Many<_>>().transpose()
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

/// A write of another incarnation is sent too, with a fence that no key has. On a cluster it may
/// belong to the node that the key has moved to, and only the redirect can tell.
fn arguments(mut command: Command, puts: &[Put], foreign: &[usize]) -> Command {
    command = command.number(puts.iter().map(|put| 1 + put.requires.len() as u64).sum());
    for put in puts {
        command =
            command.arg(put.key.clone()).args(put.requires.iter().map(|(key, _)| key.clone()));
    }
    for (place, put) in puts.iter().enumerate() {
        let current = !foreign.contains(&place);
        let mut fences = Vec::with_capacity(put.requires.len() * Fence::LEN);
        put.requires.iter().for_each(|(_, fence)| fences.extend(fence.as_bytes()));
        let own = if current { fence_bytes(put.fence) } else { NO_SUCH_FENCE.into() };
        command = command.arg(own).arg(fences);
        command = match put.value.len() {
            ..=MAX_VALUE_LEN if current => command.arg(put.value.clone()).number(millis(put.ttl)),
            _ => command.arg("").number(0),
        };
    }
    command
}
