//! How far the other members are known to have applied the log.

use std::{collections::HashMap, mem::replace};

use cascache_core::lease::{MemberId, Position, Roster};

/// Members that only a signal has named are forgotten past this many.
const MAX_MEMBERS: usize = 64 * 1024;

#[derive(Default)]
pub(super) struct Progress {
    /// Where the log ended when the last roster was taken.
    head: Option<Position>,
    /// Everyone in that roster, and anyone heard from since.
    applied: HashMap<MemberId, Position>,
}

impl Progress {
    pub(super) fn note_roster(&mut self, roster: &Roster) {
        let known = replace(&mut self.applied, HashMap::with_capacity(roster.holders.len()));
        for holder in &roster.holders {
            let recorded = Position { sequence: holder.applied, ..roster.head };
            let heard = known.get(&holder.member).filter(|&&heard| reaches(heard, recorded));
            self.applied.insert(holder.member, *heard.unwrap_or(&recorded));
        }
        self.head = Some(roster.head);
    }

    /// It may overtake the reply to the append, and with it the epoch's first roster.
    pub(super) fn note_acknowledgement(&mut self, member: MemberId, applied: Position) {
        if self.applied.len() < MAX_MEMBERS {
            let known = self.applied.entry(member).or_insert(applied);
            if !reaches(*known, applied) {
                *known = applied;
            }
        }
    }

    /// Whether `member` can no longer serve what the entry at `position` invalidated: it has
    /// applied the entry, or held no lease at some moment after the entry was appended.
    pub(super) fn is_past(&self, member: MemberId, position: Position) -> bool {
        self.applied.get(&member).copied().or(self.head).is_some_and(|at| reaches(at, position))
    }
}

fn reaches(at: Position, goal: Position) -> bool {
    at.epoch == goal.epoch && at.sequence >= goal.sequence
}
