//! The load path.
//!
//! Each key of a loading call is in one [`KeyState`]. The call runs these steps in order, each over
//! all the keys that are in its state, and starts again while any key is unread.
//!
//! | step | takes a key that is | and leaves it |
//! | --- | --- | --- |
//! | [`look`] | `Unread` | `Answered` on a hit, else `Missed`, with a snapshot of its fences |
//! | [`join`] | `Missed` | `Leading` a new flight, `Waiting` for one, or `Answered` with an aged value |
//! | [`lead`] | `Leading` | `Answered` or `Failed` by the loader; `Unread` if its fence moved first |
//! | [`wait`] | `Waiting` | `Answered` or `Failed` by the leader; `Unread` if that had nothing for it |
//! | [`fall_back`] | `Failed` | `Answered` with an aged value, or else the call fails |
//!
//! A call leads before it waits, so overlapping batches cannot wait for each other. The keys that
//! it leads form one [`job`], which takes a [permit](permits), calls the [`loader`] and has the
//! values [stored](fill). With `share_across_replicas`, [`replicas`] decides which keys a job loads.

mod fall_back;
mod fill;
mod flights;
mod held_errors;
mod job;
mod join;
mod lead;
mod loader;
mod look;
mod permits;
mod policy;
mod replicas;
mod shortcuts;
mod source;
mod state;
mod wait;

use std::sync::Arc;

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
        let request = Request { engine: self, keys, call };
        Box::pin(async move {
            request.call.options.check()?;
            let mut states = many(keys.iter().map(|_| KeyState::default()));
            request.look(&mut states).await;
            if !states.iter().all(KeyState::is_answered) {
                // Most calls end before the much larger state of a load is allocated.
                request.load_misses(&mut states, source).await?;
            }
            Ok(request.answers(states))
        })
    }
}

impl<V: Value> Request<'_, V> {
    fn load_misses<'a>(
        &'a self,
        states: &'a mut [KeyState<V>],
        source: &'a mut dyn Source<V>,
    ) -> BoxFuture<'a, Result<(), Error>> {
        let arrival = self.engine.loads.flights.arrive();
        let (node, outer) = (Node::new(), Scope::current());
        let caller = Caller { arrival, node, outer, source: source.kind() };
        Box::pin(async move {
            while !states.iter().all(KeyState::is_answered) {
                self.join(&caller, states, source)?;
                self.lead(&caller, states, source).await?;
                self.finish_round(&caller, states).await?;
            }
            Ok(())
        })
    }

    /// Boxed here, so that its state is not on the stack of every load that is nested in `lead`.
    fn finish_round<'a>(
        &'a self,
        caller: &'a Caller,
        states: &'a mut [KeyState<V>],
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            self.wait(caller, states).await;
            self.fall_back(states).await?;
            self.look(states).await;
            Ok(())
        })
    }

    fn answers(&self, states: Many<KeyState<V>>) -> Many<Answer<V>> {
        let answers: Many<_> = states.into_iter().filter_map(KeyState::into_answer).collect();
        if Scope::is_tracking() {
            for (key, answer) in self.keys.iter().zip(&answers) {
                self.engine.hand_up(key, &answer.proof, answer.limit);
            }
        }
        answers
    }
}
