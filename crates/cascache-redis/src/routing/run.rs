//! Runs one command's worth of operations: follows redirects and keeps the deadline.

use std::{pin::pin, slice, time::Duration};

use cascache_core::{BoxFuture, Error, ErrorKind};
use futures_util::future::join_all;
use tokio::time::sleep;

use super::{
    Fault, Operation, Route, Router, Traffic, cluster::unserved, plan::MAX_WAITING, unexpected,
};
use crate::{
    client::{Refusal, slot_of},
    deadline::Deadline,
};

/// The most redirects for one command. After the first few, the nodes get time to agree.
const MAX_HOPS: u32 = 16;
const EAGER_HOPS: u32 = 3;
const HOP_PAUSE: Duration = Duration::from_millis(10);

/// Why a batch has no outputs.
enum Stop {
    /// Its members may do better one by one.
    Apart,
    Failed(Error),
}

impl Router {
    /// The result of each member of `batch`, which is not empty and whose keys share a slot.
    pub(crate) async fn run<O: Operation>(&self, batch: &[O]) -> Vec<Result<O::Output, Error>> {
        let mut deadline = self.deadline();
        match self.pursue(batch, &mut deadline).await {
            Ok(outputs) => outputs.into_iter().map(Ok).collect(),
            Err(Stop::Failed(error)) => batch.iter().map(|_| Err(error.clone())).collect(),
            Err(Stop::Apart) => self.run_apart(batch, deadline).await,
        }
    }

    /// The result of an operation that shares its command with no other.
    pub(crate) async fn run_alone<O: Operation>(&self, operation: &O) -> Result<O::Output, Error> {
        self.pursue_alone(operation, self.deadline()).await
    }

    /// Whether the reply to `batch` would carry a value that was large when it was last seen.
    pub(super) fn fetches_large<O: Operation>(&self, batch: &[O]) -> bool {
        O::FETCHES && batch.iter().any(|member| self.plan().large.contains(member.key()))
    }

    fn run_apart<'a, O: Operation>(
        &'a self,
        batch: &'a [O],
        deadline: Deadline,
    ) -> BoxFuture<'a, Vec<Result<O::Output, Error>>> {
        Box::pin(join_all(batch.iter().map(|one| self.pursue_alone(one, deadline))))
    }

    async fn pursue_alone<O: Operation>(
        &self,
        operation: &O,
        mut deadline: Deadline,
    ) -> Result<O::Output, Error> {
        match self.pursue(slice::from_ref(operation), &mut deadline).await {
            Ok(mut outputs) => outputs.pop().ok_or_else(|| unexpected("a command")),
            Err(Stop::Failed(error)) => Err(error),
            Err(Stop::Apart) => Err(failure("Redis takes no command across slots".into())),
        }
    }

    async fn pursue<O: Operation>(
        &self,
        batch: &[O],
        deadline: &mut Deadline,
    ) -> Result<Vec<O::Output>, Stop> {
        let _place = self.plan().room.try_acquire().map_err(|_| {
            failure(format!("{MAX_WAITING} commands are already waiting for Redis"))
        })?;
        let (key, several, large) = (batch[0].key(), batch.len() > 1, &self.plan().large);
        let traffic = match self.fetches_large(batch) {
            true if several => return Err(Stop::Apart),
            true => Traffic::Bulky,
            false => O::traffic(batch),
        };
        let (mut target, mut asking, mut relinked) = (None, false, false);
        for hop in 0..MAX_HOPS {
            if hop >= EAGER_HOPS && Box::pin(deadline.bound(sleep(HOP_PAUSE))).await.is_none() {
                break;
            }
            let link = self.reach(key, target.as_ref(), traffic, deadline).await?;
            if let Some(slot) = link.gaps.among(batch.iter().map(|member| &member.key()[..])) {
                self.doubt();
                return Err(if several { Stop::Apart } else { unserved(slot).into() });
            }
            let route = Route { link: &link, by_slot: self.goes_by_slot(), asking };
            let attempt = pin!(O::run(batch, route));
            let fault = match link.connection().until(deadline, attempt).await? {
                Ok(outputs) if outputs.len() == batch.len() => {
                    for (member, output) in batch.iter().zip(&outputs) {
                        if let Some(size) = member.value_size(output) {
                            large.note(member.key(), size);
                        }
                    }
                    return Ok(outputs);
                }
                Ok(_) => return Err(link.connection().close(unexpected("a command")).into()),
                Err(fault) => fault,
            };
            let cluster = || self.cluster_around(link.connection().address());
            (target, asking) = match fault {
                Fault::CrossSlot => {
                    self.go_by_slot();
                    return Err(Stop::Apart);
                }
                Fault::Ask(_) | Fault::Apart if several => return Err(Stop::Apart),
                // One caller's forbidden key must not fail the calls that were merged with it.
                Fault::Refused(_, why) if several && why.code() == "NOPERM" => {
                    return Err(Stop::Apart);
                }
                Fault::Refused(command, why) => {
                    if why.is_lasting() {
                        self.plan().set_restricted(true);
                    }
                    return Err(refused(command, why).into());
                }
                Fault::Failed(_) if link.connection().is_closed() && !relinked => {
                    relinked = true;
                    (None, false)
                }
                Fault::Failed(error) => return Err(error.into()),
                Fault::Moved(to) => (Some(cluster().reassign(slot_of(key), &to)), false),
                Fault::Ask(to) => (Some(cluster().node(&to)), true),
                Fault::Apart => (None, false),
            };
        }
        let slot = slot_of(key);
        Err(failure(format!("the nodes of the Redis cluster do not agree on slot {slot}")).into())
    }
}

fn refused(command: &str, why: Refusal) -> Error {
    let cure = if why.is_lasting() { ", and RedisStore::check() may name the cure" } else { "" };
    Error::store(format!("Redis refused {command}{cure}"), why)
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

fn failure(message: String) -> Error {
    Error::new(ErrorKind::Store, message)
}
