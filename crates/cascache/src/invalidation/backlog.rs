//! Invalidations that have not landed yet.

use std::{collections::HashMap, fmt};

use cascache_core::{KeyKind, Tag};

use crate::target::Target;

/// The most keys or tags in one retry.
const RETRY_SIZE: usize = 1000;

/// Invalidations that a cache could not deliver. Other replicas may still serve what they cover.
///
/// It is the source of the error from [`Cache::close`](crate::Cache::close): reach it with
/// [`Error::downcast_ref`](crate::Error::downcast_ref).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct PendingInvalidations {
    /// The keys, sorted.
    pub keys: Vec<String>,
    /// The tags, sorted.
    pub tags: Vec<String>,
    /// Whether the whole namespace has to be cleared.
    pub clear: bool,
}

impl fmt::Display for PendingInvalidations {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let clear = if self.clear { ", and a clear of the namespace" } else { "" };
        write!(f, "{} keys, {} tags{clear}", self.keys.len(), self.tags.len())
    }
}

impl std::error::Error for PendingInvalidations {}

/// A point in the backlog's history. An attempt settles only what was owed before it began.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Mark(u64);

#[derive(Default)]
pub(super) struct Backlog {
    keys: HashMap<String, Mark>,
    tags: HashMap<String, Mark>,
    everything: Option<Mark>,
    latest: Mark,
}

impl Backlog {
    pub(super) fn mark(&self) -> Mark {
        self.latest
    }

    pub(super) fn len(&self) -> usize {
        self.keys.len() + self.tags.len() + usize::from(self.everything.is_some())
    }

    /// Records a debt. Past `limit` everything is owed instead, and this returns `true`.
    pub(super) fn owe(&mut self, target: &Target<'_>, limit: usize) -> bool {
        self.latest.0 += 1;
        let owed = target.names().iter().map(|name| (name.to_string(), self.latest));
        match target {
            Target::Keys(_) => self.keys.extend(owed),
            Target::Tags(_) => self.tags.extend(owed),
            Target::All => self.everything = Some(self.latest),
        }
        let overflowed = self.keys.len() + self.tags.len() > limit;
        if overflowed {
            *self = Self { everything: Some(self.latest), latest: self.latest, ..Self::default() };
        }
        overflowed
    }

    /// Forgets what an attempt at `target` that began at `began` has delivered.
    pub(super) fn settle(&mut self, target: &Target<'_>, began: Mark) {
        let owed = match target {
            Target::Keys(_) => &mut self.keys,
            Target::Tags(_) => &mut self.tags,
            Target::All => {
                self.keys.retain(|_, since| *since > began);
                self.everything.take_if(|since| *since <= began);
                self.tags.retain(|_, since| *since > began);
                return;
            }
        };
        for name in target.names() {
            if owed.get(&**name).is_some_and(|since| *since <= began) {
                owed.remove(&**name);
            }
        }
        if owed.is_empty() {
            owed.shrink_to_fit();
        }
    }

    /// What to retry next. Tags go before keys, as each covers more.
    pub(super) fn next(&self) -> Option<Target<'static>> {
        let some = |owed: &HashMap<String, Mark>| {
            owed.keys().take(RETRY_SIZE).cloned().map(Into::into).collect()
        };
        if self.everything.is_some() {
            Some(Target::All)
        } else if !self.tags.is_empty() {
            Some(Target::Tags(some(&self.tags)))
        } else {
            (!self.keys.is_empty()).then(|| Target::Keys(some(&self.keys)))
        }
    }

    pub(super) fn covers(&self, kind: KeyKind, name: &str) -> bool {
        let owed = if kind == KeyKind::Tag { &self.tags } else { &self.keys };
        self.everything.is_some() || owed.contains_key(name)
    }

    pub(super) fn covers_tags(&self, tags: &[Tag]) -> bool {
        tags.iter().any(|tag| self.tags.contains_key(tag.name()))
    }

    pub(super) fn report(&self) -> PendingInvalidations {
        let sorted = |owed: &HashMap<String, Mark>| {
            let mut names: Vec<_> = owed.keys().cloned().collect();
            names.sort_unstable();
            names
        };
        let clear = self.everything.is_some();
        PendingInvalidations { keys: sorted(&self.keys), tags: sorted(&self.tags), clear }
    }
}
