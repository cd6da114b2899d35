//! Reads fences and leaves the values where they are.

use bytes::Bytes;
use cascache_core::Fence;

use super::{live_fence, with_keys};
use crate::{
    client::{Command, Reply, unexpected},
    header,
    many::Many,
    routing::{Fault, Operation, Route, Script},
};

static PEEK: Script = Script::new(include_str!("peek.lua"));

pub(crate) struct Peek(pub(crate) Bytes);

impl Operation for Peek {
    type Output = Option<Fence>;

    /// A hit waits for the fences of all its inputs, and the replies are small.
    const SENT_WHOLE: bool = true;

    fn key(&self) -> &Bytes {
        &self.0
    }

    fn answers(&self, _: &Self) -> bool {
        true
    }

    async fn run(batch: &[Self], route: Route<'_>) -> Result<Many<Option<Fence>>, Fault> {
        let headers = if let [Self(key)] = batch {
            let last = header::len(key) as u64 - 1;
            let command = Command::new("GETRANGE").arg(key.clone()).number(0).number(last);
            match route.send(command).await {
                Err(Fault::Refused(_, why)) if why.code() == "WRONGTYPE" => vec![Reply::Nil],
                header => vec![header?],
            }
        } else {
            route.eval(&PEEK, |command| with_keys(command, batch)).await?
        };
        let mut fences = Vec::with_capacity(batch.len());
        for (Self(key), header) in batch.iter().zip(headers) {
            fences.push(match header {
                Reply::Nil => None,
                Reply::Bytes(header) => live_fence(route.link, key, &header).await?,
                _ => return Err(unexpected("GETRANGE").into()),
            });
        }
        Ok(Many::List(fences))
    }
}
