//! How far one cache has got, and what it has yet to invalidate.
//!
//! | a cache that is | and is handed | becomes |
//! | --- | --- | --- |
//! | `Starting` | a pass that checked the catalog | `Following`, with a step if it must catch up or be cleared |
//! | `Following` | a pass with nothing for it | `Following`, further on |
//! | `Following` | a pass with rows for it | `Following`, with one more step |
//! | `Following` | a pass that the log does not lead to | `Following`, with one step that clears it |
//! | either | a new layer, or a fault in the catalog | `Starting` |
//!
//! A step is taken out once it has been [carried out](super::catch_up), or the group's saved cursor
//! shows that another process has done so. The cache has *reached* the pass before its first step.

use std::{collections::VecDeque, sync::Arc};

use cascache_core::{Timestamp, event::Gap};
use tokio::time::Instant;

use super::{
    cursor::{Cursor, Saved},
    stack::Stack,
};
use crate::{
    log::{Point, Position, Rows, Span},
    watch::Fingerprint,
};

/// Past this many steps, the last one grows, and its rows are read from the log again.
const MAX_STEPS: usize = 16;

pub(super) enum Progress {
    Starting(Start),
    Following {
        /// The last pass that it was handed.
        seen: Checkpoint,
        /// What must be done before it has reached that pass, in order.
        steps: VecDeque<Step>,
    },
}

pub(super) enum Start {
    /// It goes on from the group's saved cursor, and from this one of its own if that is earlier. A
    /// cache with no shared part and no cursor holds nothing yet.
    Resume(Option<Cursor>),
    /// It may hold anything.
    Clear(Gap),
}

/// When a pass began.
#[derive(Clone, Copy)]
pub(super) struct Began {
    pub(super) pass: u64,
    pub(super) at: Instant,
    /// A time no later than that, on the cache's own clock.
    pub(super) by_cache: Timestamp,
}

/// What a pass saw, and when.
#[derive(Clone)]
pub(super) struct Checkpoint {
    pub(super) cursor: Cursor,
    pub(super) began: Began,
}

#[derive(Clone)]
pub(super) struct Step {
    /// What the cache has reached once the steps before this one are done.
    from: Option<Checkpoint>,
    pub(super) to: Checkpoint,
    pub(super) work: Work,
    /// Whether no other process can be relied on to do it.
    pub(super) is_own: bool,
}

#[derive(Clone)]
pub(super) enum Work {
    Invalidate(Arc<Rows>),
    /// Read these spans from the log, and invalidate their rows.
    Read(Reading),
    Clear(Gap),
    /// Only save the cursor.
    Save,
}

#[derive(Clone, Default)]
pub(super) struct Reading {
    pub(super) spans: Vec<Span>,
    /// How many of the cache's rows, and how many rows in all, have been read so far.
    pub(super) rows: usize,
    pub(super) scanned: usize,
}

/// What a pass has found in the log for one namespace.
#[derive(Clone)]
pub(super) enum Found {
    Nothing,
    Rows(Arc<Rows>),
    /// It did not list them, and gave up after looking at this many rows if that was the reason.
    Unlisted {
        scanned: usize,
    },
}

/// What a pass hands to one cache.
pub(super) struct News<'a> {
    pub(super) began: Began,
    /// The point after which the pass has read the log, if it has.
    pub(super) since: Option<&'a Arc<Point>>,
    pub(super) now: &'a Arc<Point>,
    pub(super) found: &'a Found,
    /// It has one if it checked the catalog.
    pub(super) fingerprint: Option<Arc<Fingerprint>>,
    /// The stack's saved cursor, if it has a shared part and the pass read the cursors.
    pub(super) saved: Option<&'a Saved>,
}

impl Progress {
    /// The latest pass up to which everything has been invalidated.
    pub(super) fn reached(&self) -> Option<&Checkpoint> {
        let Self::Following { seen, steps } = self else { return None };
        steps.front().map_or(Some(seen), |step| step.from.as_ref())
    }

    /// Moves on if that is all there is to do: the cache is up to date, and the pass found nothing.
    pub(super) fn keep_up(&mut self, news: &News<'_>) -> bool {
        let Self::Following { seen, steps } = self else { return false };
        let is_quiet = steps.is_empty() && matches!(news.found, Found::Nothing);
        if !is_quiet || !news.follows(seen) {
            return false;
        }
        self.skip_to(news.now, news.began);
        true
    }

    /// Moves on to a pass, up to which there has been nothing to invalidate.
    pub(super) fn skip_to(&mut self, point: &Arc<Point>, began: Began) {
        if let Self::Following { seen, .. } = self {
            (seen.cursor.point, seen.began) = (Arc::clone(point), began);
        }
    }

    pub(super) fn take_in(&mut self, news: &News<'_>, stack: &Stack) {
        let fingerprint = match (&news.fingerprint, &*self) {
            (_, Self::Following { seen, .. }) if seen.began.pass >= news.began.pass => return,
            (Some(fingerprint), _) => fingerprint,
            (None, Self::Following { seen, .. }) => &seen.cursor.fingerprint,
            (None, Self::Starting(_)) => return,
        };
        let cursor = Cursor { point: Arc::clone(news.now), fingerprint: Arc::clone(fingerprint) };
        let now = Checkpoint { cursor, began: news.began };
        match self {
            Self::Starting(start) => {
                let first = first_work(start, &now.cursor, news.saved);
                let step = |(work, is_own)| Step { from: None, to: now.clone(), work, is_own };
                *self = Self::Following { steps: first.map(step).into_iter().collect(), seen: now };
            }
            Self::Following { seen, steps } => {
                add_step(steps, seen, &now, news);
                *seen = now;
            }
        }
        let (Self::Following { seen, steps }, Some(saved)) = (self, news.saved) else { return };
        // The group's cursor says nothing of a part that is this process's own.
        if !stack.has_local {
            steps.retain_mut(|step| step.is_left_by(saved, &seen.cursor));
        }
        if steps.is_empty() && saved.needs_saving() {
            let (from, to) = (Some(seen.clone()), seen.clone());
            steps.push_back(Step { from, to, work: Work::Save, is_own: true });
        }
    }

    /// Takes out the steps up to this pass.
    pub(super) fn settle(&mut self, pass: u64) {
        if let Self::Following { steps, .. } = self {
            steps.retain(|step| step.to.began.pass > pass);
        }
    }
}

impl News<'_> {
    /// Whether its rows are all that lie between `seen` and now.
    fn follows(&self, seen: &Checkpoint) -> bool {
        self.since.is_some_and(|since| Arc::ptr_eq(since, &seen.cursor.point))
    }
}

impl Work {
    fn read(from: &Position, to: &Cursor, scanned: usize) -> Option<Self> {
        let spans = to.point.position.since(from);
        (!spans.is_empty()).then_some(Self::Read(Reading { spans, rows: 0, scanned }))
    }
}

/// What a cache that starts has to do, and whether that is its own to do.
fn first_work(start: &Start, now: &Cursor, saved: Option<&Saved>) -> Option<(Work, bool)> {
    let own = match start {
        Start::Clear(gap) => return Some((Work::Clear(*gap), true)),
        Start::Resume(own) => own.as_ref(),
    };
    let saved = saved.map(|saved| match saved.position(now) {
        Ok(_) if saved.agrees_with(now) == Some(false) => Err(Gap::Altered),
        position => position,
    });
    let own = own.map(|own| own.gap(now).map_or(Ok(&own.point.position), Err));
    let is_own = own.is_some();
    match saved.into_iter().chain(own).collect::<Result<Vec<_>, _>>() {
        Err(gap) => Some((Work::Clear(gap), is_own)),
        Ok(positions) => {
            let earliest = positions.into_iter().reduce(|a, b| if a.covers(b) { b } else { a })?;
            Some((Work::read(earliest, now, 0)?, is_own))
        }
    }
}

fn add_step(steps: &mut VecDeque<Step>, seen: &Checkpoint, now: &Checkpoint, news: &News<'_>) {
    let (mut from, to) = (Some(seen.clone()), now.clone());
    if let Some(gap) = seen.cursor.gap(&now.cursor) {
        // Only a process that saw the lost commits can tell that they are gone.
        let has_lost = gap == Gap::Rewound && seen.cursor.point.era == now.cursor.point.era;
        let is_own = has_lost || steps.iter().any(|step| step.is_own);
        let from = steps.drain(..).next().map_or(from, |first| first.from);
        return steps.push_back(Step { from, to, work: Work::Clear(gap), is_own });
    }
    let mut work = match news.found {
        _ if !news.follows(seen) => Work::read(&seen.cursor.point.position, &to.cursor, 0),
        Found::Nothing => None,
        Found::Rows(rows) => Some(Work::Invalidate(Arc::clone(rows))),
        Found::Unlisted { scanned } => {
            Work::read(&seen.cursor.point.position, &to.cursor, *scanned)
        }
    };
    if work.is_some() && steps.len() >= MAX_STEPS {
        from = steps.pop_back().and_then(|last| last.from);
        work = from.as_ref().and_then(|it| Work::read(&it.cursor.point.position, &to.cursor, 0));
    }
    steps.extend(work.map(|work| Step { from, to, work, is_own: false }));
}

impl Step {
    /// Takes away what the group's saved cursor covers, and returns whether anything is left.
    fn is_left_by(&mut self, saved: &Saved, now: &Cursor) -> bool {
        let Ok(position) = saved.position(now) else { return true };
        let evidence = saved.agrees_with(now);
        match &mut self.work {
            Work::Clear(_) | Work::Save if self.is_own => true,
            Work::Clear(gap) if evidence.unwrap_or(*gap == Gap::FirstStart) => {
                // Whoever saved it has cleared the stack since the gap.
                Work::read(position, &self.to.cursor, 0).map(|work| self.work = work).is_some()
            }
            Work::Clear(_) | Work::Save => {
                // The leader sees no reason to clear, as a release that saves no evidence would not.
                self.is_own = true;
                true
            }
            _ if evidence == Some(false) => true,
            Work::Invalidate(rows) => rows.txids.iter().any(|&txid| !position.sees(txid)),
            Work::Read(Reading { spans, .. }) => {
                *spans = position.unseen(spans);
                !spans.is_empty()
            }
        }
    }
}
