//! What a loading call knows about each of its keys.

use std::{sync::Arc, time::Duration};

use cascache_core::{Life, Stamp, event::LoadReason};

use super::{
    failure::Failure,
    flights::{Leader, Outcome, Waiter},
    guesses::FillCount,
};
use crate::{
    engine::Answer,
    many::{Many, many},
};

/// It stays in one place for the whole call, and each step changes it there.
pub(super) struct KeyState<V: Clone> {
    pub(super) step: Step<V>,
    pub(super) history: History,
    /// What the last look learnt, if it missed.
    pub(super) miss: Miss<V>,
    /// It has one from `Leading` until its result has been stored.
    pub(super) leader: Option<Leader<V>>,
}

/// Where one key stands. The [module's table](super) has the moves between these.
pub(super) enum Step<V> {
    Unread,
    Missed,
    Leading,
    /// It leads in this process, while another replica loads.
    Polling,
    Waiting(Waiter<V>),
    Failed(Failure),
    Answered(Answer<V>),
}

/// What a key keeps when it goes back to being unread.
#[derive(Clone, Copy, Default)]
pub(super) struct History {
    /// Its miss has been counted.
    pub(super) counted: bool,
    /// It could get no snapshot, and the store is not waited for again.
    pub(super) bypassed: bool,
    /// It shares no load.
    pub(super) alone: bool,
    /// It has tried a held error that had inputs, and tries no other.
    pub(super) tried_held: bool,
    /// How often its fence has moved between its snapshot and its load.
    pub(super) restarts: u8,
}

/// Why a key calls for a load, and under what.
#[derive(Clone)]
pub(super) struct Miss<V> {
    pub(super) reason: LoadReason,
    /// The snapshot, unless the store is bypassed.
    pub(super) stamp: Option<Stamp>,
    /// What may be served while somebody else loads.
    pub(super) meanwhile: Option<Box<Answer<V>>>,
    /// The life of the entry that the load replaces.
    pub(super) replaces: Option<Life>,
    /// That entry may be served if the load fails.
    pub(super) has_fallback: bool,
    /// A count from before the key was last known to be unfilled.
    pub(super) unfilled_at: Option<FillCount>,
    /// How long into the load its fences should be extended, unless they are all new.
    pub(super) extend_after: Option<Duration>,
    /// A writer may have been about to commit when its load began.
    pub(super) is_locked: bool,
    /// The life of what has been loaded, if that is to be stored.
    pub(super) life: Option<Life>,
}

impl<V> Miss<V> {
    const BYPASS: Self = Self {
        reason: LoadReason::Bypass,
        stamp: None,
        meanwhile: None,
        replaces: None,
        has_fallback: false,
        unfilled_at: None,
        extend_after: None,
        is_locked: false,
        life: None,
    };
}

impl<V: Clone> KeyState<V> {
    pub(super) fn new() -> Self {
        Self { step: Step::Unread, history: History::default(), miss: Miss::BYPASS, leader: None }
    }

    pub(super) fn is_unread(&self) -> bool {
        matches!(self.step, Step::Unread)
    }

    pub(super) fn is_leading(&self) -> bool {
        matches!(self.step, Step::Leading)
    }

    pub(super) fn lead(&self) -> Option<(&Miss<V>, &Leader<V>)> {
        Some((&self.miss, self.leader.as_ref().filter(|_| self.is_leading())?))
    }

    /// Its key and its answer, if that has been loaded and has yet to be stored.
    pub(super) fn loaded(&self) -> Option<(&str, &Answer<V>, &Miss<V>)> {
        let Step::Answered(answer) = &self.step else { return None };
        Some((&self.leader.as_ref()?.key, answer, &self.miss))
    }

    /// A copy to store after the flight has ended.
    pub(super) fn copy_of_loaded(&self) -> Option<Self> {
        let (key, answer, miss) = self.loaded()?;
        let (step, leader) = (Step::Answered(answer.clone()), Some(Leader::alone(key)));
        Some(Self { step, leader, miss: miss.clone(), history: self.history })
    }

    /// Makes it a miss that has no snapshot.
    pub(super) fn bypass(&mut self) {
        (self.step, self.miss, self.history.bypassed) = (Step::Missed, Miss::BYPASS, true);
    }

    /// Gives up its load, so that its waiters look at the cache again.
    pub(super) fn dismiss(&mut self, next: Step<V>) {
        self.leader.take().map(|leader| leader.end(|_| Outcome::Dismissed));
        self.step = next;
    }

    /// Ends its flight, if it leads one, and returns how many callers that had.
    #[inline]
    pub(super) fn land(&mut self) -> Option<usize> {
        Some(self.leader.take()?.end(|began| match &self.step {
            // The value's `clone` may be what has panicked, and a second panic would abort.
            _ if std::thread::panicking() => Outcome::Abandoned,
            Step::Answered(answer) => Outcome::Ended(Ok(answer.clone()), began),
            Step::Failed(failure) => Outcome::Ended(Err(failure.clone()), began),
            _ => Outcome::Abandoned,
        }))
    }
}

/// The waiters get a result that has been loaded, even if the leader is dropped while it is stored.
impl<V: Clone> Drop for KeyState<V> {
    #[inline]
    fn drop(&mut self) {
        self.land();
    }
}

/// The keys that a call is to load.
pub(super) fn leads<V: Clone>(
    states: &[KeyState<V>],
) -> impl Iterator<Item = (&Miss<V>, &Leader<V>)> {
    states.iter().filter_map(KeyState::lead)
}

pub(super) fn any_leading<V: Clone>(states: &[KeyState<V>]) -> bool {
    states.iter().any(KeyState::is_leading)
}

pub(super) fn leading<V: Clone>(
    states: &mut [KeyState<V>],
) -> impl Iterator<Item = &mut KeyState<V>> {
    states.iter_mut().filter(|state| state.is_leading())
}

#[inline]
pub(super) fn keys_led<V: Clone>(states: &[KeyState<V>]) -> Many<Arc<str>> {
    many(leads(states).map(|(_, leader)| Arc::clone(&leader.key)))
}
