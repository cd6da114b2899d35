//! Finds the records whose tag or input has been invalidated, a few at a time.
//!
//! Each record that has tags or inputs gets one place in a queue, however many it has. After an
//! invalidation a pass goes through the queue in steps, one step for each call on the store. An
//! index from names to records would need no pass, but would nearly double what each tag takes.
//!
//! Nothing here decides what is served: a record that is missed only stays longer.

use std::{
    borrow::Cow,
    collections::VecDeque,
    hash::BuildHasher,
    mem,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use cascache_core::{Input, KeyKind, Stamp, Tag, Timestamp};
use foldhash::{HashMap, fast::RandomState};
use parking_lot::Mutex;

use crate::{
    alarm::Alarm,
    expiries::{Due, MOST_DUE, SLACK, STEP},
    key::Id,
};

/// The most work in one step. Looking up a record, checking a fence and freeing one each count 1.
const STEP_WORK: usize = 512;

/// The rest after a pass, for each unit of work that it spent on live records. It is far longer
/// than that work, so passes take a small share of the time however often invalidations come.
const REST: Duration = Duration::from_micros(4);

/// What a pass asks of its store.
pub(crate) trait Records {
    fn len(&self) -> usize;

    /// The stamps with the tags and with the inputs of a record, unless it has gone.
    fn stamps(&self, id: Id, due: Due) -> Option<(Stamp, Stamp)>;

    fn is_live(&self, tag: &Tag) -> bool;
}

pub(crate) struct Dependents {
    /// Until a record has inputs, invalidated keys cost nothing here.
    has_inputs: AtomicBool,
    /// The most invalidated inputs that wait for a pass. Further ones are not noted.
    most_names: usize,
    seed: RandomState,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The places that the current pass has yet to check, and the others.
    unchecked: VecDeque<Place>,
    checked: VecDeque<Place>,
    /// The place that the pass is at, and how many of its fences have been found live.
    current: Option<(Place, usize)>,
    /// What the current pass looks for, and what the next one will.
    sought: Ended,
    noted: Ended,
    /// How many notices of invalidated inputs there have been.
    notices: u64,
    /// The work that the current pass has spent on live records.
    wasted: usize,
    rests_until: Option<Timestamp>,
    prune_at: usize,
}

#[derive(Clone, Copy)]
struct Place {
    id: Id,
    due: Due,
    /// The notices that came before the record, and so do not concern it.
    notices: u64,
}

#[derive(Default)]
struct Ended {
    /// Whether a tag has ended. The store knows which.
    tags: bool,
    /// The number of the last notice for each input or namespace, by the hash of its name. Their
    /// fences are in other stores, which cannot be asked without waiting.
    inputs: HashMap<u64, u64>,
}

impl Dependents {
    pub(crate) fn new(most_names: usize) -> Self {
        let (has_inputs, seed, state) = Default::default();
        Self { has_inputs, most_names, seed, state }
    }

    /// Notes a record with tags or inputs that has been inserted.
    pub(crate) fn push(&self, id: Id, due: Due, has_inputs: bool, records: &impl Records) {
        let state = &mut *self.state.lock();
        if has_inputs {
            self.has_inputs.store(true, Relaxed);
        }
        state.checked.push_back(Place { id, due, notices: state.notices });
        // A place stays when its record is replaced or evicted, until there are too many.
        let places = state.checked.len() + state.unchecked.len();
        if places > state.prune_at {
            state.prune_at = 2 * records.len() + SLACK;
        }
        if places > state.prune_at {
            for queue in [&mut state.checked, &mut state.unchecked] {
                for _ in 0..STEP.min(queue.len()) {
                    let place = queue.pop_front();
                    queue.extend(place.filter(|it| records.stamps(it.id, it.due).is_some()));
                }
            }
        }
    }

    pub(crate) fn note_ended_tag(&self, alarm: &Alarm) {
        let mut state = self.state.lock();
        state.noted.tags = true;
        alarm.set(state.next_step());
    }

    /// Notes that these entries or tags of the namespace `prefix` have ended. `None` is all of them.
    pub(crate) fn note_ended_inputs(
        &self,
        prefix: &str,
        ended: Option<(KeyKind, &[Cow<'_, str>])>,
        alarm: &Alarm,
    ) {
        if !self.has_inputs.load(Relaxed) {
            return;
        }
        let state = &mut *self.state.lock();
        state.notices += 1;
        let noted = &mut state.noted.inputs;
        match ended {
            Some((kind, names)) => {
                let names = names.iter().take(self.most_names.saturating_sub(noted.len()));
                noted.extend(names.map(|name| (self.hash(prefix, kind, name), state.notices)));
            }
            None => _ = noted.insert(self.seed.hash_one(prefix), state.notices),
        }
        alarm.set(state.next_step());
    }

    /// Takes one step of the pass, unless it is too soon or another thread is, and returns the
    /// records that have ended.
    pub(crate) fn step(
        &self,
        now: Timestamp,
        alarm: &Alarm,
        records: &impl Records,
    ) -> Vec<(Id, Due)> {
        let Some(mut state) = self.state.try_lock() else {
            alarm.set(now);
            return Vec::new();
        };
        let mut found = Vec::new();
        if now >= state.next_step() {
            if !state.is_passing() {
                state.sought = mem::take(&mut state.noted);
                state.unchecked = mem::take(&mut state.checked);
            }
            found = self.check(&mut state, records);
            if !state.is_passing() {
                let wasted = u32::try_from(mem::take(&mut state.wasted)).unwrap_or(u32::MAX);
                state.rests_until = Some(now.after(REST * wasted));
                (state.sought, state.unchecked) = Default::default();
            }
        }
        alarm.set(state.next_step());
        found
    }

    pub(crate) fn clear(&self) {
        *self.state.lock() = State::default();
    }

    fn check(&self, state: &mut State, records: &impl Records) -> Vec<(Id, Due)> {
        let (mut found, mut work) = (Vec::new(), 0);
        while work < STEP_WORK && found.len() < MOST_DUE {
            let next = state.current.take().or_else(|| Some((state.unchecked.pop_front()?, 0)));
            let Some((place, from)) = next else { break };
            work += 1;
            let Some((own, inherited)) = records.stamps(place.id, place.due) else { continue };
            let sought = &state.sought;
            let tags = if sought.tags { own.tags() } else { &[] };
            let inputs = if sought.inputs.is_empty() { &[] } else { inherited.inputs() };
            let has_ended = |at: usize| match tags.get(at) {
                Some(tag) => !records.is_live(tag),
                None => self.last_notice(&inputs[at - tags.len()], sought) > Some(place.notices),
            };
            let fences = tags.len() + inputs.len();
            let to = fences.min(from + STEP_WORK - work);
            work += to - from;
            if (from..to).any(has_ended) {
                found.push((place.id, place.due));
                work += own.tags().len() + inherited.inputs().len();
            } else if to < fences {
                state.current = Some((place, to));
            } else {
                state.checked.push_back(place);
                state.wasted += 1 + fences;
            }
        }
        found
    }

    fn last_notice(&self, input: &Input, ended: &Ended) -> Option<u64> {
        let (key, prefix) = (input.key(), input.key().prefix());
        let hashes = [self.hash(prefix, key.kind(), key.name()), self.seed.hash_one(prefix)];
        hashes.iter().filter_map(|hash| ended.inputs.get(hash).copied()).max()
    }

    fn hash(&self, prefix: &str, kind: KeyKind, name: &str) -> u64 {
        self.seed.hash_one((prefix, kind, name))
    }
}

impl State {
    fn is_passing(&self) -> bool {
        self.current.is_some() || !self.unchecked.is_empty()
    }

    fn next_step(&self) -> Timestamp {
        if self.is_passing() {
            Timestamp::ZERO
        } else if self.noted.tags || !self.noted.inputs.is_empty() {
            self.rests_until.unwrap_or(Timestamp::ZERO)
        } else {
            Timestamp::MAX
        }
    }
}
