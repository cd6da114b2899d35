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
//! A call leads before it waits, so overlapping batches cannot wait for each other.

mod ancestry;
mod fall_back;
mod flights;
mod held_errors;
mod job;
mod join;
mod lead;
mod look;
mod policy;
mod replicas;
mod shortcuts;
mod source;
mod state;
mod wait;

use std::sync::Arc;

use cascache_core::{BoxFuture, Error};
pub(crate) use policy::LoadPolicy;
pub(super) use policy::Loads;
pub(crate) use source::{Load, Loaded, Source, Upstream, Wanted, load_error};
use state::KeyState;
use tokio::time::Instant;

use super::{Answer, Call, Engine};
use crate::storage::{Many, Value, many};

/// One loading call. Each step is a method of it.
struct Request<'a, V> {
    engine: &'a Arc<Engine<V>>,
    keys: &'a [&'a str],
    call: Call,
    /// The shortcut has already drawn the key for an early refresh.
    drawn: bool,
    /// When it first led a load. The wait for other replicas counts from here.
    first_led: Option<Instant>,
}

impl<V: Value> Engine<V> {
    /// An answer for each key, in order. Only bad options and the loader can make it fail.
    pub(crate) fn load<'a, 's: 'a>(
        self: &'a Arc<Self>,
        keys: &'a [&'a str],
        call: Call,
        drawn: bool,
        mut source: Source<'s, V>,
    ) -> BoxFuture<'a, Result<Many<Answer<V>>, Error>> {
        Box::pin(async move {
            call.options.check()?;
            let mut request = Request { engine: self, keys, call, drawn, first_led: None };
            let mut states = many(keys.iter().map(|_| KeyState::default()));
            loop {
                request.look(&mut states).await;
                if !states.iter().all(KeyState::is_answered) {
                    // Most calls end before the much larger state of a load is allocated.
                    Box::pin(request.load_misses(&mut states, &mut source)).await?;
                }
                if states.iter().all(KeyState::is_answered) {
                    return Ok(states.into_iter().filter_map(KeyState::into_answer).collect());
                }
            }
        })
    }
}

impl<V: Value> Request<'_, V> {
    async fn load_misses(
        &mut self,
        states: &mut [KeyState<V>],
        source: &mut Source<'_, V>,
    ) -> Result<(), Error> {
        self.join(states, source)?;
        self.lead(states, source).await?;
        self.wait(states).await?;
        self.fall_back(states).await
    }
}
