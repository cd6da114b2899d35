//! Removes keys, whatever they hold.

use bytes::Bytes;

use super::keys;
use crate::{
    client::{Command, Reply, unexpected},
    many::Many,
    routing::{Fault, Kind, Operation, Route, Traffic},
};

/// `DEL`, for invalidations.
pub(crate) struct Delete(pub(crate) Bytes);

/// `UNLINK`, for clearing: Redis frees the memory in the background.
pub(crate) struct Unlink(pub(crate) Bytes);

impl Operation for Delete {
    type Output = ();

    fn key(&self) -> &Bytes {
        &self.0
    }

    fn traffic(_: &[Self]) -> Traffic {
        Traffic::Urgent
    }

    async fn run(batch: &[Self], route: Route<'_>) -> Result<Many<()>, Fault> {
        let removed = remove("DEL", batch, route).await?;
        route.link.record(Kind::Data, keys(batch))?;
        Ok(removed)
    }
}

impl Operation for Unlink {
    type Output = ();

    fn key(&self) -> &Bytes {
        &self.0
    }

    fn traffic(_: &[Self]) -> Traffic {
        Traffic::Urgent
    }

    async fn run(batch: &[Self], route: Route<'_>) -> Result<Many<()>, Fault> {
        remove("UNLINK", batch, route).await
    }
}

async fn remove<O: Operation>(
    name: &'static str,
    batch: &[O],
    route: Route<'_>,
) -> Result<Many<()>, Fault> {
    match route.send(Command::new(name).args(keys(batch))).await? {
        Reply::Number(_) => Ok(batch.iter().map(drop).collect()),
        _ => Err(unexpected(name).into()),
    }
}
