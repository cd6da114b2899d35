//! Turns calls into commands: merges small calls that wait together, and splits large ones.
//!
//! A lone call is sent at once, from the caller's own task. Any other joins a queue, which a task
//! empties as soon as the callers that are ready have run. No call waits for a timer or
//! for another call's reply, and none joins a command that has been sent: that reply could be from
//! before an invalidation that the caller has seen return. Reads of one large value go in
//! [`Rounds`] instead.

use std::{collections::HashMap, mem, sync::Arc};

use cascache_core::Error;
use foldhash::fast::RandomState;
use futures_util::{FutureExt, StreamExt, future::join_all, stream};
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{Operation, Router, rounds::Rounds, run::Results};
use crate::{
    boxed::boxed,
    many::Many,
    task::{requeue, runtime_gone},
};

/// The most [weight](Operation::weight) in one command, so that none holds Redis up for long.
const COMMAND_WEIGHT: usize = 256;

/// How many commands of one large call are in flight at once. On a cluster each is one slot's.
const WINDOW: usize = 8;
const CLUSTER_WINDOW: usize = 256;

pub(crate) struct Lane<O: Operation>(Arc<Shared<O>>);

struct Shared<O: Operation> {
    router: Arc<Router>,
    state: Mutex<State<O>>,
    rounds: Rounds<O>,
}

struct State<O: Operation> {
    /// Lone calls and flushes that have not finished.
    active: usize,
    /// While it is not empty, a flush is on its way to take it.
    queue: Vec<Call<O>>,
    /// The last flush had several calls. Then more come in bursts, and the first of a burst would
    /// cost a command of its own if it were taken for a lone call.
    bursty: bool,
}

/// Calls can share a command when this is the same for all of them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Group {
    slot: u16,
    /// The reply is expected to be large, and would hold up the others.
    is_bulky: bool,
}

struct Call<O: Operation> {
    group: Group,
    weight: usize,
    operations: Many<O>,
    caller: oneshot::Sender<Results<O>>,
}

enum Admission<O: Operation> {
    /// The lane was idle, so the caller sends its operations itself.
    Alone(Dispatch<O>, Many<O>),
    Queued(oneshot::Receiver<Results<O>>),
}

/// A lone call or a flush, which counts as active until dropped.
struct Dispatch<O: Operation> {
    lane: Arc<Shared<O>>,
    owes_flush: bool,
}

impl<O: Operation<Output: Clone>> Lane<O> {
    pub(crate) fn new(router: &Arc<Router>) -> Self {
        let state = Mutex::new(State { active: 0, queue: Vec::new(), bursty: false });
        Self(Arc::new(Shared { router: Arc::clone(router), state, rounds: Rounds::new() }))
    }

    /// Every output, or the first error. All operations are tried either way.
    pub(crate) fn all(
        &self,
        operations: Many<O>,
    ) -> impl Future<Output = Result<Many<O::Output>, Error>> {
        self.each(operations).map(Many::transpose)
    }

    /// The result of each operation, in order.
    pub(crate) async fn each(&self, operations: Many<O>) -> Results<O> {
        let router = &self.0.router;
        let Some((first, rest)) = operations.split_first() else { return Many::List(Vec::new()) };
        let slot = router.slot(first.key());
        let weight = operations.iter().map(O::weight).sum();
        if weight > COMMAND_WEIGHT || rest.iter().any(|other| router.slot(other.key()) != slot) {
            return boxed(|| scatter(router, operations)).await;
        }
        let count = operations.len();
        let group = Group { slot, is_bulky: router.fetches_large(&operations) };
        let operations = match operations {
            Many::One(read) if group.is_bulky && read.answers(&read) => {
                return Many::One(boxed(|| self.0.rounds.read(router, read)).await);
            }
            operations => operations,
        };
        match self.enter(group, weight, operations) {
            Admission::Alone(_dispatch, operations) => router.run(&operations).await,
            Admission::Queued(queued) => {
                queued.await.unwrap_or_else(|_| (0..count).map(|_| Err(runtime_gone())).collect())
            }
        }
    }

    fn enter(&self, group: Group, weight: usize, operations: Many<O>) -> Admission<O> {
        let dispatch = |owes_flush| Dispatch { lane: Arc::clone(&self.0), owes_flush };
        let mut state = self.0.state.lock();
        if state.active == 0 && !state.bursty {
            state.active = 1;
            return Admission::Alone(dispatch(false), operations);
        }
        let (caller, results) = oneshot::channel();
        state.queue.push(Call { group, weight, operations, caller });
        if state.queue.len() == 1 {
            state.active += 1;
            drop(state);
            tokio::spawn(dispatch(true).flush());
        }
        Admission::Queued(results)
    }
}

impl<O: Operation<Output: Clone>> Dispatch<O> {
    async fn flush(mut self) {
        // A new task runs next, ahead of the callers that were woken along with its spawner.
        requeue().await;
        let mut calls = {
            let mut state = self.lane.state.lock();
            state.bursty = state.queue.len() > 1;
            let room = Vec::with_capacity(state.queue.len().min(COMMAND_WEIGHT));
            mem::replace(&mut state.queue, room)
        };
        self.owes_flush = false;
        calls.sort_by_key(|call| call.group);
        let commands = pack(calls, |call| (call.group, call.weight));
        join_all(commands.into_iter().map(|calls| send(&self.lane.router, calls))).await;
    }
}

impl<O: Operation> Drop for Dispatch<O> {
    fn drop(&mut self) {
        let mut state = self.lane.state.lock();
        state.active -= 1;
        if self.owes_flush {
            state.queue.clear();
        }
    }
}

/// Sends several calls as one command, and gives each caller its own results.
async fn send<O: Operation<Output: Clone>>(router: &Router, calls: Vec<Call<O>>) {
    let mut batch = Vec::with_capacity(calls.len());
    let mut callers = Vec::with_capacity(calls.len());
    for call in calls {
        callers.push((call.caller, call.operations.len()));
        match call.operations {
            Many::One(operation) => batch.push(operation),
            Many::List(operations) => batch.extend(operations),
        }
    }
    let places = if callers.len() > 1 { drop_repeats(&mut batch) } else { None };
    let mut results = router.run(&batch).await.into_vec();
    if let Some(places) = places {
        results = places.into_iter().map(|place| results[place].clone()).collect();
    }
    let mut results = results.into_iter();
    for (caller, count) in callers {
        let _ = caller.send(results.by_ref().take(count).collect());
    }
}

/// Drops the operations that an earlier one [answers](Operation::answers). If there are any, it
/// returns for every operation the place, among those that are left, of the one that answers it.
fn drop_repeats<O: Operation>(batch: &mut Vec<O>) -> Option<Vec<usize>> {
    let mut firsts = HashMap::with_capacity_and_hasher(batch.len(), RandomState::default());
    let (mut places, mut kept) = (Vec::with_capacity(batch.len()), 0);
    for operation in &*batch {
        let (first, place) = *firsts.entry(operation.key()).or_insert((operation, kept));
        if place < kept && first.answers(operation) {
            places.push(place);
        } else {
            places.push(kept);
            kept += 1;
        }
    }
    if kept == batch.len() {
        return None;
    }
    let (mut each, mut next) = (places.iter(), 0);
    batch.retain(|_| {
        let is_kept = each.next() == Some(&next);
        next += usize::from(is_kept);
        is_kept
    });
    Some(places)
}

/// Sends one call as several commands.
async fn scatter<O: Operation>(router: &Router, operations: Many<O>) -> Results<O> {
    let mut placed: Vec<(u16, usize, O)> = (operations.into_iter().enumerate())
        .map(|(index, operation)| (router.slot(operation.key()), index, operation))
        .collect();
    placed.sort_by_key(|(slot, ..)| *slot);
    let mut results: Vec<_> = placed.iter().map(|_| None).collect();

    let commands = pack(placed, |(slot, _, operation)| (*slot, operation.weight()));
    let mut window = if router.goes_by_slot() { CLUSTER_WINDOW } else { WINDOW };
    let mut _room = None;
    if O::SENT_WHOLE
        && commands.len() > window
        && let Some(room) = router.plan().sent_whole.take(results.len())
    {
        (window, _room) = (commands.len(), Some(room));
    }
    let mut replies = stream::iter(commands)
        .map(|members| async move {
            let (indexes, batch): (Vec<_>, Vec<_>) =
                members.into_iter().map(|(_, index, operation)| (index, operation)).unzip();
            indexes.into_iter().zip(router.run(&batch).await)
        })
        .buffer_unordered(window);
    while let Some(reply) = replies.next().await {
        reply.for_each(|(index, result)| results[index] = Some(result));
    }
    results.into_iter().flatten().collect()
}

/// Cuts `items`, which are sorted by group, into commands. `measure` gives a group and a weight.
fn pack<T, G: PartialEq>(items: Vec<T>, measure: impl Fn(&T) -> (G, usize)) -> Vec<Vec<T>> {
    let mut lens = Vec::<usize>::new();
    let (mut open, mut load) = (None, 0);
    for (group, weight) in items.iter().map(measure) {
        match lens.last_mut() {
            Some(len) if open.as_ref() == Some(&group) && load + weight <= COMMAND_WEIGHT => {
                load += weight;
                *len += 1;
            }
            _ => {
                (open, load) = (Some(group), weight);
                lens.push(1);
            }
        }
    }
    if lens.len() == 1 {
        return vec![items];
    }
    let mut items = items.into_iter();
    lens.into_iter().map(|len| items.by_ref().take(len).collect()).collect()
}
