//! What a loading call knows about each of its keys.

use cascache_core::{Life, Stamp, event::LoadReason};

use crate::engine::Answer;

/// A key without an answer yet. It lasts through the rounds of one call.
#[derive(Clone, Copy, Default)]
pub(super) struct Want {
    /// Its place among the call's keys.
    pub(super) index: usize,
    /// Its miss has been counted.
    pub(super) missed: bool,
    /// The caller's ticket, once it has found that it can get no snapshot.
    pub(super) arrival: Option<u64>,
    /// It shares no load.
    pub(super) alone: bool,
    /// How often its fence has moved between its snapshot and its load.
    pub(super) restarts: u8,
}

/// A key that calls for a load in this round.
pub(super) struct Need<V> {
    pub(super) want: Want,
    pub(super) reason: LoadReason,
    /// The snapshot, unless the store is bypassed.
    pub(super) stamp: Option<Stamp>,
    /// What may be served while somebody else loads, and whether it is a near copy.
    pub(super) meanwhile: Option<(Answer<V>, bool)>,
    /// The life of the entry that the load replaces.
    pub(super) replaces: Option<Life>,
    /// That entry may be served if the load fails.
    pub(super) has_fallback: bool,
    /// The key's landing count from before this caller created its fence, or looked at it for the
    /// second time. While the count stands, there is no need to look again.
    pub(super) unfilled_at: Option<u32>,
}

impl<V> Need<V> {
    pub(super) fn bypass(want: Want) -> Self {
        Self {
            want,
            reason: LoadReason::Bypass,
            stamp: None,
            meanwhile: None,
            replaces: None,
            has_fallback: false,
            unfilled_at: None,
        }
    }
}
