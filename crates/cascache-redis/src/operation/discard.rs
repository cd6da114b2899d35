//! Removes unusable values, unless they have been replaced since they were read.

use bytes::Bytes;

use super::with_keys;
use crate::{
    many::Many,
    routing::{Fault, Operation, Route, Script},
};

static DISCARD: Script = Script::new(include_str!("discard.lua"));

/// How much of a value is compared. It covers the fence and the load time under the longest key.
const COMPARED: usize = 64 * 1024;

pub(crate) struct Discard {
    key: Bytes,
    start: Bytes,
}

impl Discard {
    pub(crate) fn new(key: Bytes, seen: &Bytes) -> Self {
        Self { key, start: seen.slice(..seen.len().min(COMPARED)) }
    }
}

impl Operation for Discard {
    type Output = ();

    fn key(&self) -> &Bytes {
        &self.key
    }

    fn weight(&self) -> usize {
        1 + self.start.len() / 4096
    }

    async fn run(batch: &[Self], route: Route<'_>) -> Result<Many<()>, Fault> {
        let arguments = |command| {
            let starts = batch.iter().map(|discard| discard.start.clone());
            with_keys(command, batch).args(starts).number(COMPARED as u64 - 1)
        };
        route.eval(&DISCARD, arguments).await.map(|_| batch.iter().map(drop).collect())
    }
}
