//! Who has yet to hear how far a near cache has applied the log.

use cascache_core::lease::MemberId;

pub(super) enum Audience {
    /// The authors of the entries that have not been acknowledged, each once.
    Writers(Vec<MemberId>),
    /// Entries were skipped or could not be read, so anyone may be waiting.
    Everyone,
}

impl Audience {
    pub(super) const NOBODY: Self = Self::Writers(Vec::new());

    pub(super) fn is_nobody(&self) -> bool {
        matches!(self, Self::Writers(writers) if writers.is_empty())
    }

    /// Adds the author of an entry, who may be unknown.
    pub(super) fn add(&mut self, author: Option<MemberId>) {
        match (&mut *self, author) {
            (Self::Writers(writers), Some(author)) if writers.contains(&author) => {}
            (Self::Writers(writers), Some(author)) => writers.push(author),
            _ => *self = Self::Everyone,
        }
    }
}
