//! The load path.
//!
//! A call comes here from [`nested`](super::nested), unless the [`shortcut`](super::shortcut) has
//! found a hit. A *flight* is one load of one key, which other callers may wait for. An *aged* value
//! is past its TTL, but has not been invalidated.
//!
//! Each key of a loading call is in one [`KeyState`]. The call runs these steps in order, each over
//! all the keys that are in its state, and starts again while any key is unread.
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
//! 2. [`loader`] calls the user's function, which is wrapped as a [`Source`]. The fences of whatever
//!    that reads from a cache are gathered in its [`scope`](super::scope).
//! 3. [`fill`] stores each value under its snapshot, those fences and the
//!    [tags that it brings](super::value_tags). Then it ends the value's flight in [`flights`], which
//!    wakes the waiters.
//!
//! Last, a call that was made inside a loader hands its answers' fences up to that loader's scope.
//!
//! With `share_across_replicas`, [`replicas`] decides which keys a job loads. [`policy`] has the
//! options, and [`guesses`] two ways to save a miss a round trip.

mod fall_back;
mod fill;
mod flights;
mod guesses;
mod held_errors;
mod job;
mod join;
mod lead;
mod loader;
mod look;
mod permits;
mod policy;
mod replicas;
mod source;
mod state;
mod wait;

use std::{future::ready, sync::Arc};

use cascache_core::{BoxFuture, Error};
use flights::Arrival;
pub(crate) use policy::LoadPolicy;
pub(super) use policy::Loads;
pub(crate) use source::{Loading, Source, SourceKind, is_kept, kept_error, load_error};
use state::KeyState;

use super::{Answer, Call, Engine, scope::Scope, waits::Node};
use crate::storage::{Many, Value, many};

pub(crate) type Answers<'a, V> = BoxFuture<'a, Result<Many<Answer<V>>, Error>>;

/// One loading call. Each step is a method of it.
struct Request<'a, V> {
    engine: &'a Arc<Engine<V>>,
    keys: &'a [&'a str],
    call: Call,
}

/// What a call needs to know of itself once it has missed.
#[derive(Clone)]
struct Caller {
    arrival: Arrival,
    /// Stands for its loads among those that wait for each other.
    node: Node,
    /// The loader that made the call, if one did.
    outer: Option<Scope>,
    source: SourceKind,
}

impl<V: Value> Engine<V> {
    /// An answer for each key, in order. Only bad options and the loader can make it fail.
    pub(super) fn run_load<'a>(
        self: &'a Arc<Self>,
        keys: &'a [&'a str],
        call: Call,
        source: &'a mut dyn Source<V>,
    ) -> Answers<'a, V> {
        if let Err(error) = call.options.check() {
            return Box::pin(ready(Err(error)));
        }
        let request = Request { engine: self, keys, call };
        let mut states = many(keys.iter().map(|_| KeyState::default()));
        if let Some(outer) = Scope::current() {
            // Nested loads pile up on one stack, and the frame below is the largest of a load's.
            return request.rounds(states, Some(outer), source);
        }
        Box::pin(async move {
            // Most calls end with this look, before the much larger state of a load is allocated.
            request.look(&mut states).await;
            match are_answered(&states) {
                true => request.answers(&mut states),
                false => request.rounds(states, None, source).await,
            }
        })
    }
}

impl<'a, V: Value> Request<'a, V> {
    fn rounds(
        self,
        mut states: Many<KeyState<V>>,
        outer: Option<Scope>,
        source: &'a mut dyn Source<V>,
    ) -> Answers<'a, V> {
        let arrival = self.engine.loads.flights.arrive();
        let caller = Caller { arrival, node: Node::new(), outer, source: source.kind() };
        Box::pin(async move {
            while !are_answered(&states) {
                self.join(&caller, &mut states, source)?;
                self.lead(&caller, &mut states, source).await?;
                if !are_answered(&states) {
                    self.finish_round(&caller, &mut states).await?;
                }
            }
            self.answers(&mut states)
        })
    }

    /// Boxed here, so that its state is not on the stack of every load that is nested in `lead`.
    fn finish_round<'b>(
        &'b self,
        caller: &'b Caller,
        states: &'b mut [KeyState<V>],
    ) -> BoxFuture<'b, Result<(), Error>> {
        Box::pin(async move {
            self.wait(caller, states).await;
            self.fall_back(states).await?;
            self.look(states).await;
            Ok(())
        })
    }

    fn answers(&self, states: &mut [KeyState<V>]) -> Result<Many<Answer<V>>, Error> {
        let mut answers = Many::with_capacity(states.len());
        for state in states {
            if let KeyState::Answered(answer) = std::mem::take(state) {
                answers.push(answer);
            }
        }
        if Scope::is_tracking() {
            for (key, answer) in self.keys.iter().zip(&answers) {
                self.engine.hand_up(key, &answer.proof, answer.limit);
            }
        }
        Ok(answers)
    }
}

fn are_answered<V: Clone>(states: &[KeyState<V>]) -> bool {
    states.iter().all(KeyState::is_answered)
}
