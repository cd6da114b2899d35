//! A leader's work: wait for a permit, look again, probe, call the loader, and store its values.

use std::{sync::Arc, time::Duration};

use cascache_core::{Backoff, BoxFuture, Life, event::LoadReason};

use super::{
    Caller, LoadFn,
    permits::Permit,
    state::{KeyState, Step, any_leading, leading, leads},
};
use crate::{
    engine::{Call, Engine, scope::Scope},
    futures::step,
    outcome::TagNote,
    storage::{Age, Value},
};

/// A key whose fence keeps moving is loaded all the same after this many fresh starts.
const MAX_RESTARTS: u8 = 2;

/// The pauses between looks while another replica loads. They double from the first to the last.
const FIRST_POLL: Duration = Duration::from_millis(2);
const LAST_POLL: Duration = Duration::from_millis(50);

/// It works on those of a call's keys that are `Leading`.
pub(super) struct Job<'a, V> {
    pub(super) engine: &'a Arc<Engine<V>>,
    pub(super) call: Call<'a>,
    pub(super) caller: &'a Caller,
}

impl<'a, V: Value> Job<'a, V> {
    /// A loader's own loads are polled below this, so the rare steps are boxed to keep the stack small.
    pub(super) async fn run(self, states: &mut [KeyState<V>], load: &mut dyn LoadFn<V>) {
        let mut pauses = Backoff::new(FIRST_POLL, LAST_POLL);
        loop {
            let max_wait = self.engine.policy.loads.across_replicas;
            let (mut claim, mut permit, mut note) = (None, None, TagNote::None);
            if let Some(max_wait) = max_wait {
                claim = Some(self.claim(states, max_wait).await);
            }
            if self.engine.loads.permits.is_some() || self.may_be_filled(states) {
                permit = self.take_turn(states).await;
            }
            if self.engine.own.gate.is_some() || self.engine.may_have_tag_rules() {
                note = self.probe(states).await;
            }
            if let Some(running) = self.begin(states) {
                let mut loaded = self.call_loader(&running, states, load).await;
                permit = None;
                // Asked again, since the cache may have become a layer during the load.
                if self.engine.may_have_tag_rules() {
                    self.tag(states, &running, &loaded, &note).await;
                }
                let deadline = self.resolve_all(states, running, &mut loaded);
                step(|| self.store(states, deadline)).await;
            }
            drop((permit, claim));
            match max_wait {
                Some(max_wait) if self.poll(states, pauses.pause(), max_wait).await => {}
                _ => return,
            }
        }
    }

    #[inline]
    fn may_be_filled(&self, states: &[KeyState<V>]) -> bool {
        let Engine { loads, policy, .. } = &**self.engine;
        let stands = |count| loads.flights.fills.stands(count);
        policy.loads.across_replicas.is_some()
            || leads(states).any(|(miss, _)| !miss.unfilled_at.is_some_and(stands))
    }

    /// Waits for a permit, and looks again if a key may have been filled meanwhile.
    fn take_turn<'b>(&'b self, states: &'b mut [KeyState<V>]) -> BoxFuture<'b, Option<Permit<'a>>> {
        Box::pin(async move {
            let engine: &'a Engine<V> = self.engine;
            // A load inside another of this cache runs under that one's permit.
            let is_nested = |outer: &Scope| outer.loads_of(engine.own.id).next().is_some();
            let is_free = self.caller.outer.as_ref().is_some_and(is_nested) || !any_leading(states);
            let permit = match &engine.loads.permits {
                Some(permits) if !is_free => permits.acquire(self.caller.node).await,
                _ => None,
            };
            if permit.as_ref().is_some_and(|it| it.queued) || self.may_be_filled(states) {
                self.look_again(states).await;
            }
            permit
        })
    }

    /// Marks the keys that a source does not let be stored, and takes the note for their values' tags.
    fn probe<'b>(&'b self, states: &'b mut [KeyState<V>]) -> BoxFuture<'b, TagNote> {
        Box::pin(async move {
            let snapshots = leads(states).map(|(miss, it)| (&*it.key, miss.stamp.as_ref()));
            let snapshots: Vec<_> = snapshots.collect();
            let (are_free, note) = self.engine.probe(&snapshots).await;
            leading(states).zip(are_free).for_each(|(state, free)| state.miss.is_locked = !free);
            note
        })
    }

    /// Answers the keys that have been filled. If the fences of all the others have moved, they
    /// start afresh. If only some have, those are loaded in vain, which spares the loader a call.
    pub(super) async fn look_again(&self, states: &mut [KeyState<V>]) {
        let fenced = leads(states).filter(|(miss, _)| miss.stamp.is_some());
        let keys: Vec<_> = fenced.map(|(_, leader)| &*leader.key).collect();
        let mut look = self.call.look(&keys, false);
        _ = self.engine.inspect(&mut look, self.call, Age::is_fresh).await;
        let (mut found, mut all_moved) = (look.found.into_iter(), true);
        for state in leading(states) {
            let fence = state.miss.stamp.as_ref().map(|stamp| stamp.fence());
            let mut found = fence.and_then(|_| found.next());
            let early = state.miss.replaces.filter(|_| state.miss.reason == LoadReason::Early);
            let filled = found.as_mut().and_then(|found| found.take_if(Age::is_fresh));
            let end = |life: Option<Life>| life.map(|life| life.fresh_until());
            if let Some(answer) = filled.filter(|answer| end(answer.limit) != end(early)) {
                state.dismiss(Step::Answered(answer));
            } else {
                let moved = found.is_some_and(|it| !it.unknown && it.fence != fence);
                all_moved &= moved && state.history.restarts < MAX_RESTARTS;
            }
        }
        for state in leading(states).filter(|_| all_moved) {
            state.dismiss(Step::Unread);
            state.history.restarts += 1;
        }
    }
}
