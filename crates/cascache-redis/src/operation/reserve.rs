//! Takes snapshots: `SET NX GET`, or a script for several keys and for keys that need healing.

use std::time::Duration;

use bytes::Bytes;
use cascache_core::{Error, ErrorKind, Fence};

use super::{live_fence, millis, with_keys};
use crate::{
    client::{Command, Reply, unexpected},
    header,
    incarnation::Incarnation,
    many::Many,
    routing::{Fault, Operation, Route, Script},
};

static RESERVE: Script = Script::new(include_str!("reserve.lua"));

pub(crate) struct Reserve {
    pub(crate) key: Bytes,
    pub(crate) ttl: Duration,
}

#[derive(Clone)]
pub(crate) enum Reservation {
    Created(Fence),
    /// The live fence, and the frame that carries it.
    Found(Fence, Bytes),
    Denied(Error),
}

impl Operation for Reserve {
    type Output = Reservation;

    const FETCHES: bool = true;

    fn key(&self) -> &Bytes {
        &self.key
    }

    fn value_size(&self, reservation: &Reservation) -> Option<usize> {
        match reservation {
            Reservation::Found(_, frame) => Some(frame.len()),
            Reservation::Created(_) | Reservation::Denied(_) => None,
        }
    }

    // Fences are minted here, for each attempt, so that none is ever offered twice.
    async fn run(batch: &[Self], route: Route<'_>) -> Result<Many<Reservation>, Fault> {
        if let [only] = batch
            && let Some(reservation) = only.without_script(route).await?
        {
            return Ok(Many::One(reservation));
        }
        with_script(batch, route).await
    }
}

impl Reserve {
    fn name(&self, route: Route<'_>) -> &[u8] {
        route.link.prefix().name(&self.key)
    }

    /// `None` if the key holds something unusable, or if Redis is full: it then refuses the
    /// command even for a key that exists.
    async fn without_script(&self, route: Route<'_>) -> Result<Option<Reservation>, Fault> {
        let offered = route.link.minter().mint_one()?;
        let command = Command::new("SET")
            .args([self.key.clone(), header::reservation(self.name(route), offered)])
            .args(["NX", "GET", "PX"].map(Bytes::from))
            .number(millis(self.ttl));
        match route.send(command).await {
            Ok(Reply::Nil) => Ok(Some(Reservation::Created(offered))),
            Ok(Reply::Bytes(frame)) => {
                let fence = live_fence(route.link, &self.key, &frame).await?;
                Ok(fence.map(|fence| Reservation::Found(fence, frame)))
            }
            Ok(_) => Err(unexpected("SET").into()),
            Err(Fault::Refused(_, why)) if matches!(why.code(), "WRONGTYPE" | "OOM") => Ok(None),
            Err(fault) => Err(fault),
        }
    }
}

async fn with_script(batch: &[Reserve], route: Route<'_>) -> Result<Many<Reservation>, Fault> {
    let offered = route.link.minter().mint(batch.len())?;
    let incarnation = route.link.incarnation().map(|_| Incarnation::of_fence(offered[0]));
    let arguments = |command: Command| {
        let prefix = incarnation.as_ref().map_or(&[][..], Incarnation::as_bytes);
        let command = with_keys(command, batch).arg(prefix.to_vec());
        batch.iter().zip(&offered).fold(command, |command, (reserve, &fence)| {
            command.arg(header::reservation(reserve.name(route), fence)).number(millis(reserve.ttl))
        })
    };
    let replies = route.eval(&RESERVE, arguments).await?;
    let read = |((reserve, offered), reply): ((&Reserve, Fence), Reply)| match reply {
        Reply::Number(1) => Some(Reservation::Created(offered)),
        Reply::Number(0) => Some(Reservation::Denied(Error::new(
            ErrorKind::Store,
            "Redis is at maxmemory and evicts nothing, so no new key can be cached",
        ))),
        Reply::Bytes(frame) => header::fence_of(&frame, reserve.name(route))
            .map(|fence| Reservation::Found(fence, frame)),
        _ => None,
    };
    let reservations: Option<Vec<_>> = batch.iter().zip(offered).zip(replies).map(read).collect();
    Ok(Many::List(reservations.ok_or_else(|| unexpected("a reservation"))?))
}
