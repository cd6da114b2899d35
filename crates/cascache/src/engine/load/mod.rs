//! The load path.
//!
//! A call comes here from [`nested`](super::nested), unless the [`shortcut`](super::shortcut) has
//! found a hit. A *flight* is one load of one key, which other callers may wait for. An *aged* value
//! is past its TTL, but has not been invalidated.
//!
//! Each key of a loading call is at one [`Step`]. The call runs these steps in order, each over all
//! the keys that are at its own, and starts again while any key is unread.
//!
//! | step | takes a key that is | and leaves it |
//! | --- | --- | --- |
//! | [`look`] | `Unread` | `Answered` on a hit, else `Missed`, with a snapshot of its fences |
//! | [`join`] | `Missed` | `Leading` a new flight, `Waiting` for one, `Answered` with an aged value, or `Failed` with a [held error](held_errors) |
//! | [`lead`] | `Leading` | `Answered` or `Failed` by the loader; `Unread` if its fence moved first |
//! | [`wait`] | `Waiting` | `Answered` or `Failed` by the leader; `Unread` if that had nothing for it |
//! | [`fall_back`] | `Failed` | `Answered` with an aged value, or else the call fails |
//!
//! A call leads before it waits, so overlapping batches cannot wait for each other. The keys that
//! it leads form one [`job`], which runs in a task of its own if the cache owns the loader:
//!
//! 1. It takes a [permit](permits), and looks again if a key may have been filled meanwhile.
//! 2. [`loader`] calls the user's function, which is wrapped as a [`LoadFn`]. The fences of whatever
//!    that reads from a cache are gathered in its [`scope`](super::scope).
//! 3. [`fill`] stores each value under its snapshot, those fences and the
//!    [tags that it brings](super::value_tags). Then it ends the value's flight in [`flights`], which
//!    wakes the waiters.
//!
//! Last, a call that was made inside a loader hands its answers' fences up to that loader's scope.
//!
//! With `share_across_replicas`, [`replicas`] decides which keys a job loads, and leaves the others
//! `Polling`. [`policy`] has the
//! options, and [`guesses`] two ways to save a miss a round trip.

mod failure;
mod fall_back;
mod fill;
mod flights;
mod guesses;
mod held_errors;
mod job;
mod join;
mod lead;
mod load_fn;
mod loader;
mod look;
mod permits;
mod policy;
mod replicas;
mod state;
mod wait;

use std::{mem::replace, sync::Arc};

use cascache_core::{BoxFuture, Error};
pub(crate) use failure::{is_kept, kept_error, load_error};
use flights::Arrival;
pub(crate) use held_errors::HeldErrors;
use job::Job;
pub(crate) use load_fn::{Answering, LoadFn, LoadKind, Loading, Order};
pub(crate) use policy::LoadPolicy;
pub(super) use policy::Loads;
use state::{KeyState, Step, any_leading};
use tokio::time::Instant;

use super::{Call, Engine, scope::Scope, waits::Node};
use crate::{
    futures::{boxed, step},
    many::many,
    storage::Value,
};

/// One loading call. Each step is a method of it.
struct Request<'a, V> {
    engine: &'a Arc<Engine<V>>,
    keys: &'a [&'a str],
    call: Call<'a>,
}

/// What a call needs to know of itself once it has missed.
#[derive(Clone)]
struct Caller {
    arrival: Arrival,
    /// Stands for its loads among those that wait for each other.
    node: Node,
    /// The loader that made the call, if one did.
    outer: Option<Scope>,
    kind: LoadKind,
}

impl<V: Value> Engine<V> {
    pub(super) fn run_load<'a>(self: &'a Arc<Self>, order: Order<'a, V>) -> Answering<'a> {
        boxed(|| async move {
            let Order { keys, call, load, answers } = order;
            let request = Request { engine: self, keys, call };
            let mut states = many(keys.iter().map(|_| KeyState::new()));
            let states = &mut states[..];
            step(|| request.look(states)).await;
            if !are_answered(states) {
                let (arrival, outer) = (self.loads.flights.arrive(), Scope::current());
                let caller = Caller { arrival, node: Node::new(), outer, kind: load.kind() };
                let mut now = arrival.at;
                loop {
                    request.join(&caller, now, states, load)?;
                    if any_leading(states) {
                        let outer = caller.outer.as_ref().map(Scope::node);
                        let _waiting = outer.map(|outer| outer.wait_for(caller.node));
                        let job = Job { engine: self, call, caller: &caller };
                        match job.spawn(states, load) {
                            Some(task) => step(|| task.rejoin(states)).await?,
                            None => step(|| job.run(states, load)).await,
                        }
                    }
                    if are_answered(states) {
                        break;
                    }
                    now = request.finish_round(&caller, states).await?;
                }
            }
            for ((state, key), slot) in states.iter_mut().zip(keys).zip(answers) {
                if let Step::Answered(answer) = replace(&mut state.step, Step::Unread) {
                    self.hand_up(key, &answer.proof, answer.limit);
                    *slot = Some(answer);
                }
            }
            Ok(())
        })
    }
}

impl<V: Value> Request<'_, V> {
    /// Boxed here, so that its state is not on the stack of every load that is nested in `lead`.
    /// It returns the time at which it ended.
    fn finish_round<'a>(
        &'a self,
        caller: &'a Caller,
        states: &'a mut [KeyState<V>],
    ) -> BoxFuture<'a, Result<Instant, Error>> {
        Box::pin(async move {
            self.wait(caller, states).await;
            self.fall_back(states).await?;
            self.look(states).await;
            Ok(Instant::now())
        })
    }
}

#[inline]
fn are_answered<V: Clone>(states: &[KeyState<V>]) -> bool {
    states.iter().all(|state| matches!(state.step, Step::Answered(_)))
}
