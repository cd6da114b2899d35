//! Carrying out one cache's steps: read the rows if need be, invalidate, and only then move on.
//!
//! It runs beside the loop of passes, so a store that hangs holds up only its own cache. It may be
//! dropped at any point, since a step stays in the queue until it is done.

use std::{panic::AssertUnwindSafe, sync::Arc, time::Duration};

use cascache_core::{
    Error, ErrorKind,
    event::{EventKind, Gap},
    source::{Changes, Subscriber},
};
use futures_util::FutureExt;
use tokio::time::Instant;

use super::{
    cache::{FollowedCache, State},
    cursor::LEAD,
    progress::{Checkpoint, Progress, Reading, Work},
    reader::{MAX_SCANNED, Reader},
    stack::Stack,
};
use crate::{
    driver::{is_outage, within},
    log::{PAGE_ROWS, skip_past},
    watch::WatchDialect,
};

/// A cache with no shared part is cleared rather than read more rows than this for one pass.
const MAX_LOCAL_BACKLOG: usize = 10_000;

/// Each invalidation that runs out of time gives the next twice as long, this many times.
const MAX_DOUBLINGS: u32 = 6;

const UNSAVED: &str = "the database refuses to save the cache's cursor, so each process repeats the \
                       invalidations, and a new one may clear the store: let the role write to the \
                       table of cursors";

/// The first step of a cache, as it stood when the work on it began.
struct Job<'a, DB: WatchDialect> {
    reader: &'a Reader<DB>,
    cache: &'a FollowedCache,
    subscriber: Arc<dyn Subscriber>,
    stack: Stack,
    restarts: u64,
    /// Where the step ends.
    to: Checkpoint,
    /// The latest pass, all of whose steps a clear would settle.
    latest: Checkpoint,
    /// Whether it may be left to the process that leads.
    may_leave: bool,
    /// The rows that it has met.
    rows: usize,
    /// Whether there are steps after its own.
    has_more: bool,
    /// Whether an invalidation failed that did not cover all that is waiting.
    is_blocking: bool,
}

enum Outcome {
    Done,
    /// One page is done, and this is left.
    Partly(Reading),
    /// Another process is seeing to it.
    Left,
}

/// Whether the cache's steps are urgent: somebody waits for them, or no other process can do them.
pub(super) fn is_urgent(cache: &FollowedCache, state: &State) -> bool {
    let Progress::Following { steps, .. } = &state.progress else { return false };
    cache.is_strict
        || state.layers.stack.has_local
        || steps.front().is_some_and(|step| step.is_own)
        || state.wanted > 0 && !state.has_reached(state.wanted)
}

/// Goes on until there is no step left, one fails, or one is left to another process.
pub(super) async fn catch_up<DB: WatchDialect>(
    reader: Arc<Reader<DB>>,
    cache: Arc<FollowedCache>,
    task: u64,
) {
    let stop = |state: &mut State| _ = state.catch_up.running_in.take_if(|it| *it == task);
    loop {
        let subscriber = cache.subscriber();
        // Without a step it stops under the same lock, so that no new step goes unnoticed.
        let next = cache.update(|state| {
            let next = subscriber.as_ref().and_then(|it| Job::new(&reader, &cache, it, state));
            next.ok_or_else(|| stop(state))
        });
        let Ok((mut job, work)) = next else { return };
        match job.run(work).await {
            Ok(Outcome::Left) => return cache.update(stop),
            Ok(outcome) => job.record(outcome),
            Err(error) => {
                job.fail(&error);
                return cache.update(stop);
            }
        }
    }
}

impl<'a, DB: WatchDialect> Job<'a, DB> {
    /// It takes in the steps after the first while they are lists that fit in one page.
    fn new(
        reader: &'a Reader<DB>,
        cache: &'a FollowedCache,
        subscriber: &Arc<dyn Subscriber>,
        state: &State,
    ) -> Option<(Self, Work)> {
        let Progress::Following { seen, steps } = &state.progress else { return None };
        let first = steps.front()?;
        let (mut to, mut work) = (first.to.clone(), first.work.clone());
        for step in steps.iter().skip(1) {
            let (Work::Invalidate(rows), Work::Invalidate(more)) = (&mut work, &step.work) else {
                break;
            };
            if rows.count + more.count > PAGE_ROWS {
                break;
            }
            Arc::make_mut(rows).add(more);
            to = step.to.clone();
        }
        let has_more = steps.back().is_some_and(|last| last.to.began.pass > to.began.pass);
        let job = Self {
            has_more,
            is_blocking: false,
            reader,
            cache,
            subscriber: Arc::clone(subscriber),
            stack: state.layers.stack.clone(),
            restarts: state.restarts,
            to,
            latest: seen.clone(),
            may_leave: !is_urgent(cache, state),
            rows: 0,
        };
        Some((job, work))
    }

    async fn run(&mut self, work: Work) -> Result<Outcome, Error> {
        match work {
            Work::Invalidate(rows) => {
                self.rows = rows.count;
                self.apply(&rows.changes, None).await
            }
            Work::Read(reading) => self.read(reading).await,
            Work::Clear(gap) => self.clear(gap).await,
            Work::Save => Ok(self.save().await),
        }
    }

    async fn read(&mut self, mut reading: Reading) -> Result<Outcome, Error> {
        self.rows = reading.rows;
        let is_too_long = reading.rows >= MAX_LOCAL_BACKLOG || reading.scanned >= MAX_SCANNED;
        if is_too_long && !self.stack.has_shared() {
            return self.clear(Gap::Backlog).await;
        }
        let namespace = self.cache.namespace.as_str();
        let page = self.reader.page(&self.to.cursor.point, &reading.spans, [namespace].into_iter());
        let Some(mut page) = page.await? else { return self.clear(Gap::Pruned).await };
        let rows = page.namespaces.remove(namespace);
        self.rows += rows.as_ref().map_or(0, |rows| rows.count);
        let rest = page.last.filter(|_| page.is_full).map(|last| {
            skip_past(&mut reading.spans, last);
            Reading {
                spans: reading.spans,
                rows: self.rows,
                scanned: reading.scanned + page.scanned,
            }
        });
        match (rows, rest) {
            (Some(rows), rest) => self.apply(&rows.changes, rest).await,
            (None, Some(rest)) => Ok(Outcome::Partly(rest)),
            (None, None) if self.rows > 0 => Ok(self.save().await),
            (None, None) => Ok(Outcome::Done),
        }
    }

    async fn clear(&mut self, gap: Gap) -> Result<Outcome, Error> {
        let outcome = self.apply(&Changes::everything(), None).await?;
        // Every strict cache with local fences starts with a clear, which is no news.
        let is_routine = gap == Gap::FirstStart && self.restarts == 0 && !self.stack.has_shared();
        if matches!(outcome, Outcome::Done) && !is_routine {
            self.subscriber.emit(EventKind::SourceReset { gap });
        }
        Ok(outcome)
    }

    /// Invalidates `changes`, which `rest` follows if the step has more.
    async fn apply(&mut self, changes: &Changes, rest: Option<Reading>) -> Result<Outcome, Error> {
        if self.may_leave && !self.lead().await? {
            return Ok(Outcome::Left);
        }
        let covers_all = changes.is_everything() || rest.is_none() && !self.has_more;
        self.invalidate(changes).await.inspect_err(|_| self.is_blocking = !covers_all)?;
        match rest {
            _ if changes.is_everything() => self.to = self.latest.clone(),
            Some(rest) => return Ok(Outcome::Partly(rest)),
            None => {}
        }
        Ok(self.save().await)
    }

    async fn invalidate(&self, changes: &Changes) -> Result<(), Error> {
        let overruns = {
            let mut state = self.cache.state.lock();
            // The clear with which a local cache starts stands for no change.
            state.clears_on_growth |= self.stack.has_shared() || state.reached().is_some();
            state.catch_up.overruns
        };
        let limit = self.reader.database.runner.timeout.saturating_mul(1 << overruns);
        let call = AssertUnwindSafe(self.subscriber.invalidate(changes)).catch_unwind();
        let message = match within(limit, call).await {
            Some(Ok(outcome)) => return outcome,
            Some(Err(_)) => {
                "a loader or a store panicked in the follower's invalidation".to_owned()
            }
            None => {
                self.cache.state.lock().catch_up.overruns = MAX_DOUBLINGS.min(overruns + 1);
                format!("the follower's invalidation took longer than {limit:?}")
            }
        };
        Err(Error::new(ErrorKind::Store, message))
    }

    /// Whether it falls to this process to invalidate for its group.
    async fn lead(&self) -> Result<bool, Error> {
        let Some(name) = &self.stack.cursor_name else { return Ok(true) };
        {
            let state = self.cache.state.lock();
            if state.catch_up.is_led_by_another {
                return Ok(false);
            }
            // A process that cannot reach the store keeps trying, but keeps no other from it.
            let has_lead = state.catch_up.led.is_some_and(|led| led.elapsed() < LEAD / 2);
            if has_lead || state.failure.is_some() {
                return Ok(true);
            }
        }
        let (asked, statement) =
            (Instant::now(), self.reader.database.take_lead(name, self.reader.me));
        let leads = !self.reader.write(statement).await?.is_empty();
        self.cache.state.lock().catch_up.led = leads.then_some(asked);
        Ok(leads)
    }

    /// Tells the group, if the stack has a shared part and is still the one that was invalidated. A
    /// cursor that is not saved only repeats work, so the step is done either way.
    async fn save(&self) -> Outcome {
        let name = self.stack.cursor_name.as_ref();
        if let Some(name) = name.filter(|_| Stack::of(&self.subscriber) == self.stack) {
            let database = &self.reader.database;
            let saving = self.reader.write(database.save_cursor(name, &self.to.cursor));
            // The reads of a strict cache are waiting.
            let limit =
                if self.cache.is_strict { database.options.max_wait } else { Duration::MAX };
            if matches!(within(limit, saving).await, Some(Err(error)) if !is_outage::<DB>(&error)) {
                self.cache.warn(UNSAVED);
            }
        }
        Outcome::Done
    }

    /// A cache bypasses the keys whose invalidation has failed. If others are stuck behind those, or
    /// the log is refused, it gives no hit at all.
    fn fail(self, error: &Error) {
        let pass = self.latest.began.pass;
        if self.is_blocking || !is_outage::<DB>(error) {
            self.cache.update(|state| state.lag.distrust_before(pass));
        }
        self.cache.fail(pass, error, self.rows as u64);
    }

    fn record(self, outcome: Outcome) {
        let pass = self.to.began.pass;
        self.cache.update(|state| match (outcome, &mut state.progress) {
            _ if state.restarts != self.restarts => {}
            (Outcome::Partly(rest), Progress::Following { steps, .. }) => {
                if let Some(step) = steps.front_mut().filter(|step| step.to.began.pass == pass) {
                    step.work = Work::Read(rest);
                }
            }
            (_, progress) => {
                progress.settle(pass);
                state.catch_up.unreported += self.rows as u64;
            }
        });
    }
}
