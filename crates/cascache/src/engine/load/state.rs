//! What a loading call knows about each of its keys.

use std::{sync::Arc, time::Duration};

use cascache_core::{Error, ErrorKind, Life, Stamp, event::LoadReason};

use super::{
    SourceKind,
    flights::{Leader, Waiter},
    guesses::FillCount,
    is_kept,
};
use crate::{
    engine::{Answer, inherited::Proof},
    storage::{Many, many},
};

/// Where one key stands. The [module's table](super) has the steps between these.
pub(super) enum KeyState<V: Clone> {
    Unread(History),
    Missed(Box<Miss<V>>),
    Leading(Box<Miss<V>>, Leader<V>),
    Waiting(Box<Miss<V>>, Waiter<V>),
    Failed(Box<Miss<V>>, Failure),
    Answered(Answer<V>),
}

impl<V: Clone> Default for KeyState<V> {
    fn default() -> Self {
        Self::Unread(History::default())
    }
}

impl<V: Clone> KeyState<V> {
    pub(super) fn is_answered(&self) -> bool {
        matches!(self, Self::Answered(_))
    }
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

/// A key that calls for a load.
pub(super) struct Miss<V> {
    /// Its place among the call's keys.
    pub(super) index: usize,
    pub(super) history: History,
    pub(super) reason: LoadReason,
    /// The snapshot, unless the store is bypassed.
    pub(super) stamp: Option<Stamp>,
    /// What may be served while somebody else loads.
    pub(super) meanwhile: Option<Answer<V>>,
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
}

impl<V> Miss<V> {
    pub(super) fn bypass(index: usize, history: History) -> Box<Self> {
        Box::new(Self {
            index,
            history: History { bypassed: true, ..history },
            reason: LoadReason::Bypass,
            stamp: None,
            meanwhile: None,
            replaces: None,
            has_fallback: false,
            unfilled_at: None,
            extend_after: None,
            is_locked: false,
        })
    }
}

/// A load's error, and the fences that the load ran under.
#[derive(Clone)]
pub(super) struct Failure {
    pub(super) error: Error,
    pub(super) proof: Proof,
}

impl Failure {
    /// Whether another caller, with such a source, can be given it. One that wants its loader's own
    /// error cannot take another loader's.
    pub(super) fn suits(&self, source: SourceKind) -> bool {
        let wants_own = source == SourceKind::KeepsErrors && self.error.kind() == ErrorKind::Load;
        !wants_own && !is_kept(&self.error)
    }
}

/// A key that its caller is to load.
pub(super) type Lead<V> = (Box<Miss<V>>, Leader<V>);

/// The next state of some keys, each with its place among the call's.
pub(super) type Moves<V> = Vec<(usize, KeyState<V>)>;

pub(super) fn keys_of<V: Clone>(leads: &[Lead<V>]) -> Many<Arc<str>> {
    many(leads.iter().map(|(_, leader)| Arc::clone(leader.key())))
}
