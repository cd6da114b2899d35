//! Runs one command's worth of operations: follows redirects and keeps the deadline.

use std::{pin::pin, slice, sync::Arc, time::Duration};

use cascache_core::{BoxFuture, Error, ErrorKind};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::{
    Fault, Operation, Route, Router, Traffic, cluster::unserved, node::Node, plan::MAX_WAITING,
};
use crate::{
    boxed::boxed,
    client::{Refusal, slot_of, unexpected},
    deadline::Deadline,
    many::Many,
};

/// The most redirects for one command. After the first few, the nodes get time to agree.
const MAX_HOPS: u32 = 16;
const EAGER_HOPS: u32 = 3;
const HOP_PAUSE: Duration = Duration::from_millis(10);

pub(super) type Results<O> = Many<Result<<O as Operation>::Output, Error>>;

/// Why a batch has no outputs.
enum Stop {
    /// Its members may do better one by one.
    Apart,
    Failed(Error),
}

impl Router {
    /// The result of each member of `batch`, which is not empty and whose keys share a slot.
    ///
    /// This is a command's only box. It keeps a queued call's future small. Nested in a service's own
    /// futures, this one would also overflow the compiler's recursion limit.
    pub(crate) fn run<'a, O: Operation>(&'a self, batch: &'a [O]) -> BoxFuture<'a, Results<O>> {
        boxed(|| async move {
            let now = Instant::now();
            let mut deadline = self.deadline(now);
            match self.pursue(batch, now, &mut deadline).await {
                Ok(outputs) => outputs.map(Ok),
                Err(Stop::Failed(error)) => batch.iter().map(|_| Err(error.clone())).collect(),
                Err(Stop::Apart) => {
                    let apart = batch.iter().map(|one| self.pursue_alone(one, deadline));
                    Many::List(join_all(apart).await)
                }
            }
        })
    }

    /// The result of an operation that shares its command with no other.
    pub(crate) async fn run_alone<O: Operation>(&self, operation: &O) -> Result<O::Output, Error> {
        self.pursue_alone(operation, self.deadline(Instant::now())).await
    }

    /// Whether the reply to `batch` would carry a value that was large when it was last seen.
    pub(super) fn fetches_large<O: Operation>(&self, batch: &[O]) -> bool {
        O::FETCHES && batch.iter().any(|member| self.plan().large.contains(member.key()))
    }

    fn pursue_alone<'a, O: Operation>(
        &'a self,
        operation: &'a O,
        mut deadline: Deadline,
    ) -> BoxFuture<'a, Result<O::Output, Error>> {
        boxed(|| async move {
            match self.pursue(slice::from_ref(operation), Instant::now(), &mut deadline).await {
                Ok(outputs) => outputs.into_iter().next().ok_or_else(|| unexpected("a command")),
                Err(Stop::Failed(error)) => Err(error),
                Err(Stop::Apart) => Err(failure("Redis takes no command across slots".into())),
            }
        })
    }

    async fn pursue<O: Operation>(
        &self,
        batch: &[O],
        mut now: Instant,
        deadline: &mut Deadline,
    ) -> Result<Many<O::Output>, Stop> {
        let _place = self.plan().room.take(1).ok_or_else(|| {
            failure(format!("{MAX_WAITING} commands are already waiting for Redis"))
        })?;
        let (key, several, large) = (batch[0].key(), batch.len() > 1, &self.plan().large);
        let traffic = match self.fetches_large(batch) {
            true if several => return Err(Stop::Apart),
            true => Traffic::Bulky,
            false => O::traffic(batch),
        };
        let (mut target, mut asking, mut relinked) = (None::<Arc<Node>>, false, false);
        for hop in 0..MAX_HOPS {
            if hop >= EAGER_HOPS && Box::pin(deadline.bound(sleep(HOP_PAUSE))).await.is_none() {
                break;
            }
            if hop > 0 {
                now = Instant::now();
            }
            let node = target.as_deref();
            let link = match self.link_at(now, key, node, traffic) {
                Some(link) => link,
                None => Box::pin(self.wait_for_link(key, node, traffic, deadline)).await?,
            };
            if let Some(slot) = link.gaps.among(batch.iter().map(|member| &member.key()[..])) {
                self.doubt();
                return Err(if several { Stop::Apart } else { unserved(slot).into() });
            }
            let route = Route { link: &link, by_slot: self.goes_by_slot(), asking };
            let attempt = pin!(O::run(batch, route));
            let fault = match link.connection().until(deadline, attempt).await? {
                Ok(outputs) if outputs.len() == batch.len() => {
                    for (member, output) in batch.iter().zip(&*outputs) {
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
