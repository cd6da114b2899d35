//! Sends a command only to learn whether the server allows it.

use bytes::Bytes;

use crate::{
    client::{Command, Refusal},
    many::Many,
    routing::{Fault, Operation, Route},
};

pub(crate) struct Trial {
    pub(crate) key: Bytes,
    pub(crate) name: &'static str,
    /// `$key` stands for the key.
    pub(crate) arguments: &'static [&'static str],
}

impl Operation for Trial {
    type Output = Option<Refusal>;

    fn key(&self) -> &Bytes {
        &self.key
    }

    async fn run(batch: &[Self], route: Route<'_>) -> Result<Many<Option<Refusal>>, Fault> {
        let mut refusals = Vec::with_capacity(batch.len());
        for Self { key, name, arguments } in batch {
            let filled = |&word| if word == "$key" { key.clone() } else { Bytes::from(word) };
            let command = Command::new(name).args(arguments.iter().map(filled));
            refusals.push(match route.send(command).await {
                // These two come from a command that was allowed to run.
                Err(Fault::Refused(_, why)) => {
                    Some(why).filter(|why| !matches!(why.code(), "WRONGTYPE" | "NOSCRIPT"))
                }
                reply => reply.map(|_| None)?,
            });
        }
        Ok(Many::List(refusals))
    }
}
