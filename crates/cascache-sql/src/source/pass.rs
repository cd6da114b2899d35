//! One pass of the follower: bring some caches up to the present.
//!
//! A pass invalidates first and moves a cursor afterwards. It waits for no other pass and undoes
//! none, so any number may run at once, in any processes, and any may stall or be dropped.

use std::{sync::Arc, time::Duration};

use cascache_core::{
    Error, Timestamp,
    event::{EventKind, Gap},
    source::{Changes, Subscriber},
};
use tokio::time::Instant;

use super::{
    audit::Audit,
    cursor::{Cursor, LEAD, Saved, Status},
    database::Database,
    feed::Feed,
    log::{PAGE_ROWS, Page, first_row, number, of_namespaces},
    position::{Position, Span, skip_past},
};
use crate::Dialect;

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
    cache: Arc<dyn Subscriber>,
    began: Timestamp,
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
    /// Another process is seeing to it.
    Leave,
}

pub(super) struct Pass<'a, DB: Dialect> {
    database: &'a Database<DB>,
    mode: Mode,
    me: u32,
    began: Instant,
    now: Status,
    first_error: Option<Error>,
}

impl<'a, DB: Dialect> Pass<'a, DB> {
    /// Runs a pass as the process `me`. Returns the position that it reached, or the first failure.
    /// One cache's failure does not stop the others.
    pub(super) async fn run(
        database: &'a Database<DB>,
        feeds: Vec<Arc<Feed>>,
        mode: Mode,
        me: u32,
    ) -> Result<Position, Error> {
        let began = Instant::now();
        let runs: Vec<_> = feeds.into_iter().filter_map(Run::new).collect();
        let (now, audit) = survey(database, &runs, mode, me).await.inspect_err(|error| {
            runs.iter().for_each(|run| run.feed.fail(error, 0));
        })?;
        let mut pass = Self { database, mode, me, began, now, first_error: None };
        let mut readers = Vec::new();
        for mut run in runs {
            let next = pass.start(&mut run, audit.as_ref()).await;
            readers.extend(pass.settle(run, next).await);
        }
        // Caches that stand at the same position, as most do, share their queries.
        while let Some(from) = readers.first().and_then(Run::position).cloned() {
            let together = readers.extract_if(.., |run| run.position() == Some(&from)).collect();
            pass.read(together, pass.now.position.since(&from)).await;
        }
        pass.first_error.map_or(Ok(pass.now.position), Err)
    }

    /// Picks the furthest cursor that the log leads on from, and clears the cache if there is none.
    async fn start(&self, run: &mut Run, audit: Option<&Audit>) -> Result<Next, Error> {
        let fingerprint = audit.map(|audit| audit.fingerprint(&run.feed.namespace)).transpose();
        run.fingerprint = fingerprint.inspect_err(|_| run.feed.distrust())?;
        let (now, own) = (&self.now, run.cursor.take());
        // Only a process that saw the lost commits can tell, so it does not leave this to another.
        if own.as_ref().is_some_and(|it| it.era == now.era && !now.position.covers(&it.position)) {
            return run.reset(Gap::Rewound).await;
        }
        let saved = self.saved(run).and_then(|saved| saved.cursor.clone());
        let mut gap = Gap::FirstStart;
        for cursor in saved.into_iter().chain(own) {
            match cursor.gap(now, run.fingerprint.as_deref()) {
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
        match gap {
            // A cache stores nothing before its first pass, so one with its own fences is empty.
            Gap::FirstStart if !run.feed.is_shared => Ok(Next::Finish),
            _ if self.may_apply(run).await? => run.reset(gap).await,
            _ => Ok(Next::Leave),
        }
    }

    /// Applies the rows of `spans`, a page at a time.
    async fn read(&mut self, mut runs: Vec<Run>, mut spans: Vec<Span>) {
        while !runs.is_empty() {
            let page = self.page(&runs, &spans).await;
            for mut run in std::mem::take(&mut runs) {
                let next = match &page {
                    Ok(page) => self.apply(&mut run, page.as_ref()).await,
                    Err(error) => Err(error.clone()),
                };
                runs.extend(self.settle(run, next).await);
            }
            if let Ok(Some(Page { last: Some(last), .. })) = page {
                skip_past(&mut spans, last);
            }
        }
    }

    /// The next rows for these runs, or `None` if some may have been pruned.
    async fn page(&self, runs: &[Run], spans: &[Span]) -> Result<Option<Page>, Error> {
        let Some(first) = spans.first() else { return Ok(Some(Page::default())) };
        let filter = of_namespaces::<DB>(runs.iter().map(|run| run.feed.namespace.as_str()));
        let rows = DB::read_spans(&self.database.log, spans, &filter, PAGE_ROWS);
        // The horizon is read last: it moves before the rows below it go.
        let query = format!("{rows}; SELECT {}", self.database.horizon());
        let mut rows = self.database.read(query).await?;
        let [horizon] = first_row(Vec::from_iter(rows.pop()))?;
        (first.txids.start >= number(horizon)?).then(|| Page::new(rows)).transpose()
    }

    async fn apply(&self, run: &mut Run, page: Option<&Page>) -> Result<Next, Error> {
        let Some(page) = page else {
            let may_apply = self.may_apply(run).await?;
            return if may_apply { run.reset(Gap::Pruned).await } else { Ok(Next::Leave) };
        };
        if let Some((changes, rows)) = page.namespaces.get(&run.feed.namespace) {
            run.backlog += rows;
            if !self.may_apply(run).await? {
                return Ok(Next::Leave);
            }
            run.invalidate(changes).await?;
            if changes.is_everything() {
                return Ok(Next::Finish);
            }
        }
        Ok(if page.is_full { Next::Read } else { Next::Finish })
    }

    /// Whether it falls to this process to invalidate.
    async fn may_apply(&self, run: &Run) -> Result<bool, Error> {
        if !run.feed.is_shared || self.mode == Mode::Sync {
            return Ok(true);
        }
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
        let asked = Instant::now();
        let leads = self.database.lead(&run.feed.namespace, self.me).await?;
        run.feed.state.lock().led = leads.then_some(asked);
        Ok(leads)
    }

    /// Ends the run, unless it has more to read.
    async fn settle(&mut self, run: Run, next: Result<Next, Error>) -> Option<Run> {
        let outcome = match next {
            Ok(Next::Read) => return Some(run),
            Ok(Next::Finish) => self.finish(&run).await,
            Ok(Next::Leave) => {
                run.feed.leave(&self.now.position, run.began);
                Ok(())
            }
            Err(error) => Err(error),
        };
        if let Err(error) = outcome {
            run.feed.fail(&error, run.backlog);
            self.first_error.get_or_insert(error);
        }
        None
    }

    async fn finish(&self, run: &Run) -> Result<(), Error> {
        let kept = run.cursor.as_ref().map(|cursor| &cursor.fingerprint);
        let cursor = Cursor {
            era: self.now.era.clone(),
            fingerprint: run.fingerprint.as_ref().or(kept).cloned().unwrap_or_default(),
            position: self.now.position.clone(),
        };
        self.record(run, cursor.clone());
        let needs_saving = run.has_applied || self.saved(run).is_none_or(|saved| saved.is_old);
        if run.feed.is_shared && needs_saving {
            self.database.save(&run.feed.namespace, &cursor).await?;
        }
        run.feed.complete(run.began, run.backlog);
        Ok(())
    }

    fn record(&self, run: &Run, cursor: Cursor) {
        let mut state = run.feed.state.lock();
        state.cursor = Some(cursor);
        if run.fingerprint.is_some() {
            state.audited = Some(self.began);
        }
    }

    fn saved(&self, run: &Run) -> Option<&Saved> {
        self.now.saved.get(&run.feed.namespace).filter(|_| run.feed.is_shared)
    }
}

/// Reads the present position, and then the catalog if that is due.
async fn survey<DB: Dialect>(
    database: &Database<DB>,
    runs: &[Run],
    mode: Mode,
    me: u32,
) -> Result<(Status, Option<Audit>), Error> {
    let namespaces: Vec<_> = runs.iter().map(|run| run.feed.namespace.as_str()).collect();
    let now = database.status(&namespaces, me).await?;
    let is_due = |run: &Run| {
        let audited = run.feed.state.lock().audited;
        run.cursor.as_ref().is_none_or(|cursor| cursor.era != now.era)
            || audited.is_none_or(|audited| audited.elapsed() >= AUDIT_INTERVAL)
    };
    if mode == Mode::Background && !runs.iter().any(is_due) {
        return Ok((now, None));
    }
    Ok((now, Some(database.audit(&namespaces).await?)))
}

impl Run {
    fn new(feed: Arc<Feed>) -> Option<Self> {
        let (cache, cursor) = (feed.cache()?, feed.state.lock().cursor.clone());
        let (began, fingerprint) = (cache.now(), None);
        Some(Self { feed, cache, began, cursor, fingerprint, backlog: 0, has_applied: false })
    }

    fn position(&self) -> Option<&Position> {
        self.cursor.as_ref().map(|cursor| &cursor.position)
    }

    async fn invalidate(&mut self, changes: &Changes) -> Result<(), Error> {
        self.has_applied = true;
        self.cache.invalidate(changes).await
    }

    async fn reset(&mut self, gap: Gap) -> Result<Next, Error> {
        self.invalidate(&Changes::everything()).await?;
        self.cache.emit(EventKind::SourceReset { gap });
        Ok(Next::Finish)
    }
}
