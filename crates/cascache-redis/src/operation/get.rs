//! Reads whole values: `GET`, or `MGET` for several.

use bytes::Bytes;
use cascache_core::Fence;

use super::{keys, live_fence};
use crate::{
    client::{Command, Reply, may_pass_for_a_push, slot_of},
    routing::{Fault, Operation, Route, unexpected},
};

pub(crate) struct Get {
    pub(crate) key: Bytes,
    /// Whether the value is expected to carry a fence of this server.
    pub(crate) fenced: bool,
}

/// What a key holds.
#[derive(Clone)]
pub(crate) enum Held {
    Nothing,
    /// A list, a hash or the like. `MGET` reports these as nothing.
    WrongType,
    /// Bytes, with their fence if they carry a live one.
    Bytes(Bytes, Option<Fence>),
}

impl Operation for Get {
    type Output = Held;

    const FETCHES: bool = true;

    fn key(&self) -> &Bytes {
        &self.key
    }

    fn answers(&self, other: &Self) -> bool {
        self.fenced == other.fenced
    }

    fn value_size(&self, held: &Held) -> Option<usize> {
        match held {
            Held::Bytes(bytes, _) => Some(bytes.len()),
            Held::Nothing | Held::WrongType => None,
        }
    }

    async fn run(batch: &[Self], route: Route<'_>) -> Result<Vec<Held>, Fault> {
        if let [only] = batch {
            return match route.send(Command::new("GET").arg(only.key.clone())).await {
                Err(Fault::Refused(_, why)) if why.code() == "WRONGTYPE" => {
                    Ok(vec![Held::WrongType])
                }
                reply => Ok(vec![only.judge(reply?, route).await?]),
            };
        }
        let padding = padding(batch, route)?;
        let skipped = usize::from(padding.is_some());
        let command = Command::new("MGET").args(padding).args(keys(batch));
        let Reply::List(replies) = route.send(command).await? else {
            return Err(unexpected("MGET").into());
        };
        let mut held = Vec::with_capacity(batch.len());
        for (get, reply) in batch.iter().zip(replies.into_iter().skip(skipped)) {
            held.push(get.judge(reply, route).await?);
        }
        Ok(held)
    }
}

impl Get {
    async fn judge(&self, reply: Reply, route: Route<'_>) -> Result<Held, Fault> {
        match reply {
            Reply::Nil => Ok(Held::Nothing),
            Reply::Bytes(bytes) if self.fenced => {
                let fence = live_fence(route.link, &self.key, &bytes).await?;
                Ok(Held::Bytes(bytes, fence))
            }
            Reply::Bytes(bytes) => Ok(Held::Bytes(bytes, None)),
            _ => Err(unexpected("GET").into()),
        }
    }
}

/// A key to read first, so that a short reply starts with a nil. It is not UTF-8, so no cache
/// ever writes it.
fn padding(batch: &[Get], route: Route<'_>) -> Result<Option<Bytes>, Fault> {
    if !may_pass_for_a_push(batch.len()) {
        return Ok(None);
    }
    let unused = [&batch[0].key[..], b"\xff"].concat();
    if route.by_slot && slot_of(&unused) != slot_of(&batch[0].key) {
        return Err(Fault::Apart);
    }
    Ok(Some(unused.into()))
}
