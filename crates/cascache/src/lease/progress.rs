//! How far the other members are known to have applied the log.

use std::collections::HashMap;

use cascache_core::lease::{MemberId, Position, Roster};

/// Members that only a signal has named are forgotten past this many.
const MAX_MEMBERS: usize = 64 * 1024;

#[derive(Default)]
pub(super) struct Progress {
    /// Where the log ended when the last roster was taken.
    head: Option<Position>,
    /// Everyone in that roster, and anyone heard from since.
    applied: HashMap<MemberId, u64>,
}

impl Progress {
    pub(super) fn note_roster(&mut self, roster: &Roster) {
        let known = std::mem::take(&mut self.applied);
        let same_epoch = self.head.is_some_and(|head| head.epoch == roster.head.epoch);
        for holder in &roster.holders {
            let earlier = known.get(&holder.member).copied().filter(|_| same_epoch);
            self.applied.insert(holder.member, holder.applied.max(earlier.unwrap_or(0)));
        }
        self.head = Some(roster.head);
    }

    pub(super) fn note_acknowledgement(&mut self, member: MemberId, applied: Position) {
        if self.head.is_some_and(|head| head.epoch == applied.epoch)
            && self.applied.len() < MAX_MEMBERS
        {
            let known = self.applied.entry(member).or_default();
            *known = applied.sequence.max(*known);
        }
    }

    /// Whether `member` can no longer serve what the entry at `position` invalidated: it has
    /// applied the entry, or held no lease at some moment after the entry was appended.
    pub(super) fn is_past(&self, member: MemberId, position: Position) -> bool {
        let Some(head) = self.head.filter(|head| head.epoch == position.epoch) else {
            return false;
        };
        self.applied.get(&member).copied().unwrap_or(head.sequence) >= position.sequence
    }
}
