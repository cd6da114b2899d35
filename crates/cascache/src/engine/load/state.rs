//! What a loading call knows about each of its keys.

use cascache_core::{Error, Life, Stamp, event::LoadReason};

use super::{
    flights::{Leader, Waiter},
    shortcuts::FillCount,
};
use crate::engine::Answer;

/// Where one key stands. The [module's table](super) has the steps between these.
pub(super) enum KeyState<V: Clone> {
    Unread(History),
    Missed(Box<Miss<V>>),
    Leading(Box<Miss<V>>, Leader<V>),
    Waiting(Box<Miss<V>>, Waiter<V>),
    Failed(Box<Miss<V>>, Error),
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

    pub(super) fn into_answer(self) -> Option<Answer<V>> {
        if let Self::Answered(answer) = self { Some(answer) } else { None }
    }
}

/// What a key keeps when it goes back to being unread.
#[derive(Clone, Copy, Default)]
pub(super) struct History {
    /// Its miss has been counted.
    pub(super) counted: bool,
    /// The caller's ticket, once it has found that it can get no snapshot.
    pub(super) arrival: Option<u64>,
    /// It shares no load.
    pub(super) alone: bool,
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
}

impl<V> Miss<V> {
    pub(super) fn bypass(index: usize, history: History) -> Box<Self> {
        Box::new(Self {
            index,
            history,
            reason: LoadReason::Bypass,
            stamp: None,
            meanwhile: None,
            replaces: None,
            has_fallback: false,
            unfilled_at: None,
        })
    }
}

/// A key that its caller is to load.
pub(super) type Lead<V> = (Box<Miss<V>>, Leader<V>);

/// The next state of some keys, each with its place among the call's.
pub(super) type Moves<V> = Vec<(usize, KeyState<V>)>;
