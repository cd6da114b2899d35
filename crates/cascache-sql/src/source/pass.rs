//! One pass of the follower: bring some caches up to the present.
//!
//! A pass invalidates first and moves a cursor afterwards. It waits for no other pass and undoes
//! none, so any number may run at once, in any processes, and any may stall or be dropped.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use cascache_core::{
    Error, ErrorKind, Timestamp,
    event::{EventKind, Gap},
    source::{Changes, Subscriber},
};
use futures_util::future::{join, join_all};
use tokio::{sync::Mutex, time::Instant};

use super::{
    audit::Audit,
    cursor::{Cursor, LEAD, Saved, Status},
    database::Database,
    feed::{Feed, Growth},
    log::{PAGE_ROWS, Page, first_row, number, of_namespaces},
    position::{Position, Span, skip_past},
    stack::Stack,
    turn::Turn,
};
use crate::{Dialect, runner::within};

/// How often the catalog is checked for changes that fire no trigger.
const AUDIT_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    /// Leave shared fences to the process that leads.
    Background,
    /// Audit, and apply everything here.
    Sync,
}

/// A feed on its way to the present.
struct Run {
    feed: Arc<Feed>,
    _turn: Turn,
    cache: Arc<dyn Subscriber>,
    began: Timestamp,
    stack: Stack,
    growth: Option<Growth>,
    /// Whether no other process can do its work.
    is_alone: bool,
    /// The feed's own cursor, from before the status was read. Then the one to start from.
    cursor: Option<Cursor>,
    /// What this pass's audit found.
    fingerprint: Option<String>,
    /// The rows of the log that it has met.
    backlog: u64,
    /// Whether it has invalidated anything.
    has_applied: bool,
}

/// What a run does after a step.
enum Next {
    Read,
    Finish,
    /// Clear the cache, and finish.
    Reset(Gap),
    /// Another process is seeing to it.
    Leave,
}

pub(super) struct Pass<'a, DB: Dialect> {
    database: &'a Database<DB>,
    mode: Mode,
    me: u32,
    began: Instant,
    now: Status,
    /// Held for each statement, so that a pass takes one connection at a time.
    connection: Mutex<()>,
    first_error: OnceLock<Error>,
}

impl<'a, DB: Dialect> Pass<'a, DB> {
    /// Runs a pass as the process `me`. Returns the position that it reached, or the first failure.
    /// The caches go side by side, and one's failure does not stop the others.
    pub(super) async fn run(
        database: &'a Database<DB>,
        turns: Vec<Turn>,
        mode: Mode,
        me: u32,
    ) -> Result<Position, Error> {
        let began = Instant::now();
        let mut runs: Vec<_> = turns.into_iter().filter_map(Run::new).collect();
        let (now, audit) = survey(database, &runs, mode, me).await.inspect_err(|error| {
            runs.iter().for_each(|run| run.feed.fail(error, 0));
        })?;
        // A cache that got its loader just after it was built would be cleared for want of a cursor.
        runs.retain(|run| mode == Mode::Sync || run.has_same_stack());
        let (connection, first_error) = Default::default();
        let pass = Self { database, mode, me, began, now, connection, first_error };
        let (mut readers, mut others, mut groups) = (Vec::new(), Vec::new(), Vec::new());
        for mut run in runs {
            match pass.start(&mut run, audit.as_ref()) {
                Ok(Next::Read) => readers.push(run),
                next => others.push(pass.settle(run, next)),
            }
        }
        // Caches that stand at the same position, as most do, share their queries.
        while let Some(from) = readers.first().and_then(Run::position).cloned() {
            let together = readers.extract_if(.., |run| run.position() == Some(&from)).collect();
            groups.push(pass.read(together, pass.now.position.since(&from)));
        }
        join(join_all(others), join_all(groups)).await;
        pass.first_error.into_inner().map_or(Ok(pass.now.position), Err)
    }

    /// Picks the furthest cursor that the log leads on from, and clears the cache if there is none.
    fn start(&self, run: &mut Run, audit: Option<&Audit>) -> Result<Next, Error> {
        let fingerprint = audit.map(|audit| audit.fingerprint(&run.feed.namespace)).transpose();
        run.fingerprint = fingerprint.inspect_err(|_| run.feed.distrust())?;
        let (now, own) = (&self.now, run.cursor.take());
        // Only a process that saw the lost commits can tell, so it does not leave this to another.
        if own.as_ref().is_some_and(|it| it.era == now.era && !now.position.covers(&it.position)) {
            run.is_alone = true;
            return Ok(Next::Reset(Gap::Rewound));
        }
        let saved = self.saved(run).and_then(|saved| saved.cursor.clone());
        let gap_of = |cursor: &Cursor| cursor.gap(now, run.fingerprint.as_deref());
        let worse = |saved: Cursor, own: Cursor| {
            let is_ahead = gap_of(&saved).is_none() && saved.position.covers(&own.position);
            if is_ahead || gap_of(&own).is_some() { own } else { saved }
        };
        // The group's cursor says nothing of a local part, nor an own one of a new shared part.
        let (saved, own) = match (run.growth, saved, own) {
            (Some(Growth::Clear), ..) => return Ok(Next::Reset(Gap::FirstStart)),
            (Some(Growth::CatchUp), Some(saved), Some(own)) => (None, Some(worse(saved, own))),
            (Some(Growth::CatchUp), saved, _) if run.stack.has_shared() => (saved, None),
            (_, _, own) if run.stack.has_local => (None, own),
            (_, saved, own) => (saved, own),
        };
        let mut gap = Gap::FirstStart;
        for cursor in saved.into_iter().chain(own) {
            match gap_of(&cursor) {
                Some(found) => gap = found,
                None if run.position().is_some_and(|best| best.covers(&cursor.position)) => {}
                None => run.cursor = Some(cursor),
            }
        }
        if let Some(cursor) = &run.cursor {
            self.record(run, cursor.clone());
            run.feed.observe(cursor);
            return Ok(Next::Read);
        }
        run.feed.state.lock().audited = None;
        Ok(match gap {
            // A cache stores nothing before its first pass, so one with its own fences is empty.
            Gap::FirstStart if !run.stack.has_shared() => Next::Finish,
            _ => Next::Reset(gap),
        })
    }

    /// Applies the rows of `spans`, a page at a time.
    async fn read(&self, mut runs: Vec<Run>, mut spans: Vec<Span>) {
        while !runs.is_empty() {
            let page = self.page(&runs, &spans).await;
            let steps: Vec<_> = runs.into_iter().map(|run| self.step(run, &page)).collect();
            runs = join_all(steps).await.into_iter().flatten().collect();
            if let Ok(Some(Page { last: Some(last), .. })) = page {
                skip_past(&mut spans, last);
            }
        }
    }

    async fn step(&self, mut run: Run, page: &Result<Option<Page>, Error>) -> Option<Run> {
        let next = match page {
            Ok(Some(page)) => self.apply(&mut run, page).await,
            Ok(None) => Ok(Next::Reset(Gap::Pruned)),
            Err(error) => Err(error.clone()),
        };
        self.settle(run, next).await
    }

    /// The next rows for these runs, or `None` if some may have been pruned.
    async fn page(&self, runs: &[Run], spans: &[Span]) -> Result<Option<Page>, Error> {
        let Some(first) = spans.first() else { return Ok(Some(Page::default())) };
        let filter = of_namespaces::<DB>(runs.iter().map(|run| run.feed.namespace.as_str()));
        let rows = DB::read_spans(&self.database.log, spans, &filter, PAGE_ROWS);
        // The horizon is read last: it moves before the rows below it go.
        let query = format!("{rows}; SELECT {}", self.database.horizon());
        let _connection = self.connection.lock().await;
        let mut rows = self.database.read(query).await?;
        let [horizon] = first_row(Vec::from_iter(rows.pop()))?;
        (first.txids.start >= number(horizon)?).then(|| Page::new(rows)).transpose()
    }

    async fn apply(&self, run: &mut Run, page: &Page) -> Result<Next, Error> {
        if let Some((changes, rows)) = page.namespaces.get(&run.feed.namespace) {
            run.backlog += rows;
            if !self.may_apply(run).await? {
                return Ok(Next::Leave);
            }
            self.invalidate(run, changes).await?;
            if changes.is_everything() {
                return Ok(Next::Finish);
            }
        }
        Ok(if page.is_full { Next::Read } else { Next::Finish })
    }

    /// Each call that runs out of time gives the next twice as long, so a slow one gets through.
    async fn invalidate(&self, run: &mut Run, changes: &Changes) -> Result<(), Error> {
        run.has_applied = true;
        let overruns = {
            let mut state = run.feed.state.lock();
            state.has_applied = true;
            state.overruns
        };
        let limit = self.database.runner.timeout.saturating_mul(2_u32.saturating_pow(overruns));
        within(limit, run.cache.invalidate(changes)).await.unwrap_or_else(|| {
            run.feed.state.lock().overruns = overruns.saturating_add(1);
            let message = format!("the follower's invalidation took longer than {limit:?}");
            Err(Error::new(ErrorKind::Store, message))
        })
    }

    /// Whether it falls to this process to invalidate.
    async fn may_apply(&self, run: &Run) -> Result<bool, Error> {
        let is_shared_work = !run.is_alone && self.mode == Mode::Background;
        let Some(name) = run.stack.cursor_name.as_ref().filter(|_| is_shared_work) else {
            return Ok(true);
        };
        if self.saved(run).is_some_and(|saved| saved.is_led_by_another) {
            return Ok(false);
        }
        let (led, is_failing) = {
            let state = run.feed.state.lock();
            (state.led, state.is_failing)
        };
        // A process that cannot reach the store keeps trying, but keeps no other from it.
        if is_failing || led.is_some_and(|led| led.elapsed() < LEAD / 2) {
            return Ok(true);
        }
        let _connection = self.connection.lock().await;
        let asked = Instant::now();
        let leads = self.database.lead(name, self.me).await?;
        run.feed.state.lock().led = leads.then_some(asked);
        Ok(leads)
    }

    /// Ends the run, unless it has more to read.
    async fn settle(&self, mut run: Run, next: Result<Next, Error>) -> Option<Run> {
        let is_finished = match next {
            Ok(Next::Read) => return Some(run),
            Ok(Next::Finish) => Ok(true),
            Ok(Next::Reset(gap)) => self.reset(&mut run, gap).await,
            Ok(Next::Leave) => Ok(false),
            Err(error) => Err(error),
        };
        let outcome = match is_finished {
            Ok(true) => self.finish(&run).await,
            other => other.map(|_| run.feed.leave(&self.now.position, run.began)),
        };
        if let Err(error) = outcome {
            run.feed.fail(&error, run.backlog);
            _ = self.first_error.set(error);
        }
        None
    }

    /// Clears the cache, and returns `true`, unless that falls to another process.
    async fn reset(&self, run: &mut Run, gap: Gap) -> Result<bool, Error> {
        let may_apply = self.may_apply(run).await?;
        if may_apply {
            self.invalidate(run, &Changes::everything()).await?;
            run.cache.emit(EventKind::SourceReset { gap });
        }
        Ok(may_apply)
    }

    async fn finish(&self, run: &Run) -> Result<(), Error> {
        let kept = run.cursor.as_ref().map(|cursor| &cursor.fingerprint);
        let cursor = Cursor {
            era: self.now.era.clone(),
            fingerprint: run.fingerprint.as_ref().or(kept).cloned().unwrap_or_default(),
            position: self.now.position.clone(),
        };
        if !self.record(run, cursor.clone()) {
            return Ok(());
        }
        let needs_saving = run.has_applied || self.saved(run).is_none_or(|saved| saved.is_old);
        let name = run.stack.cursor_name.as_ref().filter(|_| needs_saving && run.has_same_stack());
        if let Some(name) = name {
            let _connection = self.connection.lock().await;
            self.database.save(name, &cursor).await?;
        }
        {
            let mut state = run.feed.state.lock();
            if state.stack == run.stack {
                state.growth = None;
            }
        }
        run.feed.complete(run.began, run.backlog);
        Ok(())
    }

    /// Returns `false` if the run took the cache to be empty, and another pass has opened it since.
    fn record(&self, run: &Run, cursor: Cursor) -> bool {
        let mut state = run.feed.state.lock();
        if run.cursor.is_none() && !run.has_applied && state.cursor.is_some() {
            return false;
        }
        if state.stack != run.stack {
            return true;
        }
        state.cursor = Some(cursor);
        if run.fingerprint.is_some() {
            state.audited = Some(self.began);
        }
        true
    }

    fn saved(&self, run: &Run) -> Option<&Saved> {
        self.now.saved.get(run.stack.cursor_name.as_ref()?)
    }
}

/// Reads the present position, and then the catalog if that is due.
async fn survey<DB: Dialect>(
    database: &Database<DB>,
    runs: &[Run],
    mode: Mode,
    me: u32,
) -> Result<(Status, Option<Audit>), Error> {
    let names: Vec<_> = runs.iter().filter_map(|run| run.stack.cursor_name.as_deref()).collect();
    let now = database.status(&names, me).await?;
    let is_due = |run: &Run| {
        let audited = run.feed.state.lock().audited;
        run.cursor.as_ref().is_none_or(|cursor| cursor.era != now.era)
            || run.growth.is_some()
            || audited.is_none_or(|audited| audited.elapsed() >= AUDIT_INTERVAL)
    };
    if mode == Mode::Background && !runs.iter().any(is_due) {
        return Ok((now, None));
    }
    let namespaces: Vec<_> = runs.iter().map(|run| run.feed.namespace.as_str()).collect();
    Ok((now, Some(database.audit(&namespaces).await?)))
}

impl Run {
    fn new(turn: Turn) -> Option<Self> {
        let feed = Arc::clone(&turn.feed);
        feed.survey_stack();
        let cache = feed.cache()?;
        let (cursor, stack, growth) = {
            let state = feed.state.lock();
            (state.cursor.clone(), state.stack.clone(), state.growth)
        };
        Some(Self {
            began: cache.now(),
            is_alone: stack.has_local || growth.is_some(),
            fingerprint: None,
            backlog: 0,
            has_applied: false,
            feed,
            _turn: turn,
            cache,
            cursor,
            stack,
            growth,
        })
    }

    fn has_same_stack(&self) -> bool {
        self.feed.survey_stack();
        self.feed.state.lock().stack == self.stack
    }

    fn position(&self) -> Option<&Position> {
        self.cursor.as_ref().map(|cursor| &cursor.position)
    }
}
