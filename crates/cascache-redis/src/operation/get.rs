//! Reads whole values: `GET`, or `MGET` for several.

use bytes::Bytes;
use cascache_core::Fence;

use super::keys;
use crate::{
    client::{Command, Reply, may_pass_for_a_push, slot_of, unexpected},
    header,
    many::Many,
    routing::{Fault, Operation, Route},
};

pub(crate) struct Get {
    pub(crate) key: Bytes,
    /// Whether the value is expected to carry a fence of this server.
    pub(crate) fenced: bool,
}

/// What a key holds.
#[derive(Clone)]
pub(crate) enum Content {
    Nothing,
    /// A list, a hash or the like. `MGET` reports these as nothing.
    WrongType,
    /// Bytes, with their fence if they carry a live one.
    Bytes(Bytes, Option<Fence>),
}

impl Operation for Get {
    type Output = Content;

    const FETCHES: bool = true;

    fn key(&self) -> &Bytes {
        &self.key
    }

    fn answers(&self, other: &Self) -> bool {
        self.fenced == other.fenced
    }

    fn value_size(&self, content: &Content) -> Option<usize> {
        match content {
            Content::Bytes(bytes, _) => Some(bytes.len()),
            Content::Nothing | Content::WrongType => None,
        }
    }

    async fn run(batch: &[Self], route: Route<'_>) -> Result<Many<Content>, Fault> {
        let [only] = batch else { return several(batch, route).await };
        let mut content = match route.send(Command::new("GET").arg(only.key.clone())).await {
            Err(Fault::Refused(_, why)) if why.code() == "WRONGTYPE" => Content::WrongType,
            reply => only.unchecked(reply?, route)?,
        };
        if let Content::Bytes(_, claimed) = &mut content
            && let Some(fence) = *claimed
            && !route.link.is_current(fence).await?
        {
            *claimed = None;
        }
        Ok(Many::One(content))
    }
}

impl Get {
    /// What `reply` holds, with a fence that may be of another incarnation.
    #[inline]
    fn unchecked(&self, reply: Reply, route: Route<'_>) -> Result<Content, Fault> {
        match reply {
            Reply::Nil => Ok(Content::Nothing),
            Reply::Bytes(bytes) => {
                let name = route.link.prefix().name(&self.key);
                let fence = self.fenced.then(|| header::fence_of(&bytes, name)).flatten();
                Ok(Content::Bytes(bytes, fence))
            }
            _ => Err(unexpected("GET").into()),
        }
    }
}

async fn several(batch: &[Get], route: Route<'_>) -> Result<Many<Content>, Fault> {
    let padding = padding(batch, route)?;
    let skipped = usize::from(padding.is_some());
    let command = Command::new("MGET").args(padding).args(keys(batch));
    let Reply::List(replies) = route.send(command).await? else {
        return Err(unexpected("MGET").into());
    };
    let mut contents = Vec::with_capacity(batch.len());
    for (get, reply) in batch.iter().zip(replies.into_iter().skip(skipped)) {
        let mut content = get.unchecked(reply, route)?;
        if let Content::Bytes(_, claimed) = &mut content
            && let Some(fence) = *claimed
            && !route.link.is_current(fence).await?
        {
            *claimed = None;
        }
        contents.push(content);
    }
    Ok(Many::List(contents))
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
