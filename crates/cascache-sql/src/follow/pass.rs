//! The loop of passes.
//!
//! A pass takes the waiters, asks the log what is new, hands that to each cache, and wakes the
//! waiters. A cache that was handed nothing has reached the pass at once. Any other has once it has
//! [caught up](super::catch_up), and its waiters stay until then.
//!
//! A cache that is up to date becomes *calm*. The passes that only reads ask for then leave it alone
//! until they have news for it, so their cost does not grow with the number of caches.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use cascache_core::{Error, Timestamp, event::Gap};
use tokio::{
    task::{JoinSet, yield_now},
    time::{Instant, timeout_at},
};

use super::{
    cache::FollowedCache,
    caches::Caches,
    catch_up::{catch_up, is_urgent},
    cursor::Saved,
    progress::{Began, News, Progress, Start},
    reader::{Answer, Depth, Reader, Subjects},
    schedule::Schedule,
};
use crate::{driver::is_outage, log::Status, watch::WatchDialect};

/// How often the catalog is checked for changes that fire no trigger.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

const UNFED: &str = "the cache has a source, but no watch names its namespace, so only keys that are \
                     named by hand are invalidated: check the name in the watch, and install it";

const NO_FUNCTION: &str = "the database lacks the function that makes a strict read one quick round \
                           trip: run the SQL of SqlSourceBuilder::migration again";

/// What the loop shares with those who wait for it.
pub(super) struct Passes<DB: WatchDialect> {
    pub(super) reader: Arc<Reader<DB>>,
    pub(super) schedule: Schedule,
    pub(super) caches: Caches,
    /// With one writer, an `id` up to which every row of the log is known to be committed.
    pub(super) committed: AtomicU64,
}

/// A cache, as it was before a pass asked about it.
struct Member {
    cache: Arc<FollowedCache>,
    restarts: u64,
    cursor_name: Option<String>,
    /// The time on its own clock.
    now: Timestamp,
    /// Whether the loop has left it [calm](super::cache::State::calm_in).
    is_calm: bool,
}

/// What one task keeps from pass to pass.
struct Loop<'a, DB: WatchDialect> {
    passes: &'a Passes<DB>,
    task: u64,
    /// In the order of their namespaces.
    members: Vec<Member>,
    subjects: Subjects,
    /// What the last pass to get an answer found.
    known: Option<Arc<Status>>,
    /// The number of that pass, and when it began.
    last: (u64, Instant),
    /// When the last pass to check the catalog began, unless one has failed since.
    checked: Option<Instant>,
    /// When to poll, if any cache is not strict.
    next_poll: Option<Instant>,
    catching_up: JoinSet<()>,
}

impl<DB: WatchDialect> Passes<DB> {
    /// Runs passes for ever, as the task with this number.
    pub(super) async fn run(&self, task: u64) {
        let mut state = Loop {
            passes: self,
            task,
            members: Vec::new(),
            subjects: Subjects::default(),
            known: None,
            last: (0, Instant::now()),
            checked: None,
            next_poll: None,
            catching_up: JoinSet::new(),
        };
        loop {
            state.until_due().await;
            let (pass, must_check) = self.schedule.begin();
            let outcome = state.pass(pass, must_check).await;
            self.schedule.end(pass, outcome.err());
        }
    }
}

impl<DB: WatchDialect> Loop<'_, DB> {
    async fn until_due(&mut self) {
        // Those who were just woken may be about to read again, and can then share the next pass. A
        // lone reader has nobody to share with, and a yield would wake another thread of the runtime.
        if self.passes.schedule.is_busy() {
            yield_now().await;
        }
        let wanted = self.passes.schedule.until_wanted();
        match self.next_poll {
            Some(poll) => _ = timeout_at(poll, wanted).await,
            None => wanted.await,
        }
        while self.catching_up.try_join_next().is_some() {}
    }

    async fn pass(&mut self, pass: u64, must_check: bool) -> Result<(), Error> {
        let at = Instant::now();
        let depth = if must_check || self.checked.is_none_or(|it| at - it >= CHECK_INTERVAL) {
            Depth::Catalog
        } else if self.next_poll.is_some_and(|poll| poll <= at) {
            Depth::Cursors
        } else {
            Depth::Log
        };
        if depth > Depth::Log {
            self.muster(at);
        }
        let asked = self.passes.reader.ask(self.known.as_ref(), &self.subjects, depth).await;
        let answer = asked.inspect_err(|error| self.fail(pass, error))?;
        self.passes.committed.store(answer.status.point.position.next.saturating_sub(1), Relaxed);
        let is_routine = depth == Depth::Log && answer.catalog.is_none();
        self.rouse(answer.changed().filter(|_| is_routine));
        for member in self.members.iter_mut().filter(|member| !member.is_calm) {
            let began = Began { pass, at, by_cache: member.now };
            if hand_over(member, &answer, began, is_routine, self.task) {
                let (reader, cache) = (Arc::clone(&self.passes.reader), Arc::clone(&member.cache));
                self.catching_up.spawn(catch_up(reader, cache, self.task));
            }
        }
        self.passes.schedule.note_handed_over(pass, at);
        if let Some(catalog) = &answer.catalog {
            self.checked = Some(at);
            let is_slow = !answer.status.has_since && !DB::HAS_ONE_WRITER;
            for Member { cache, .. } in &self.members {
                if !catalog.feeds(&cache.namespace) && !cache.state.lock().layers.is_below {
                    cache.warn(UNFED);
                }
                if cache.is_strict && is_slow {
                    cache.warn(NO_FUNCTION);
                }
            }
        }
        (self.known, self.last) = (Some(answer.status), (pass, at));
        Ok(())
    }

    /// Ends the calm of the caches with these namespaces, or of all, and brings their progress up to
    /// the last pass.
    fn rouse(&mut self, namespaces: Option<Vec<&str>>) {
        let (known, (pass, at), task) = (&self.known, self.last, self.task);
        let rouse = |member: &mut Member| {
            member.is_calm = false;
            let mut state = member.cache.state.lock();
            if let Some(known) = known.as_ref().filter(|_| state.calm_in == Some(task)) {
                state.progress.skip_to(&known.point, Began { pass, at, by_cache: member.now });
            }
            state.calm_in = None;
        };
        let Some(namespaces) = namespaces else { return self.members.iter_mut().for_each(rouse) };
        for name in namespaces {
            let first = self.members.partition_point(|it| *it.cache.namespace < *name);
            let named = self.members[first..].iter_mut();
            named.take_while(|it| it.cache.namespace == name).for_each(rouse);
        }
    }

    /// Lists the caches anew, and reads their clocks.
    fn muster(&mut self, at: Instant) {
        self.rouse(None);
        let (open, has_grown) = self.passes.caches.survey();
        if has_grown {
            self.passes.schedule.check_next();
        }
        let member = |cache: Arc<FollowedCache>| {
            let now = cache.subscriber()?.now();
            let state = cache.state.lock();
            let (restarts, cursor_name) = (state.restarts, state.layers.stack.cursor_name.clone());
            drop(state);
            Some(Member { cache, restarts, cursor_name, now, is_calm: false })
        };
        self.members = open.into_iter().filter_map(member).collect();
        self.members.sort_by(|a, b| a.cache.namespace.cmp(&b.cache.namespace));
        self.subjects = Subjects {
            namespaces: self.members.iter().map(|it| it.cache.namespace.clone()).collect(),
            cursor_names: self.members.iter().filter_map(|it| it.cursor_name.clone()).collect(),
        };
        let polls = self.members.iter().any(|member| !member.cache.is_strict);
        let interval = self.passes.reader.database.options.poll_interval;
        self.next_poll = at.checked_add(interval).filter(|_| polls);
    }

    /// In an outage, caches that are not strict go on giving hits. If the database answers and
    /// cannot be followed, writes are likely to go on unseen, so they do not.
    fn fail(&mut self, pass: u64, error: &Error) {
        self.checked = None;
        for Member { cache, .. } in &self.members {
            if !is_outage::<DB>(error) {
                cache.update(|state| state.lag.distrust_before(pass + 1));
            }
            cache.fail(pass, error, 0);
        }
    }
}

/// Gives one cache its news, and returns whether it must now start to catch up.
///
/// A routine pass is one that only reads asked for. It neither retries what has failed nor does work
/// that can be left to the process that leads.
fn hand_over(
    member: &mut Member,
    answer: &Answer,
    began: Began,
    is_routine: bool,
    task: u64,
) -> bool {
    let (cache, unsaved) = (&member.cache, Saved::default());
    let needed = cache.needed_rules.get().map_or(&[][..], Vec::as_slice);
    let catalog = answer.catalog.as_ref();
    let fingerprint = catalog.map(|it| it.check_has(needed).and(it.fingerprint(&cache.namespace)));
    let fingerprint = match fingerprint.transpose() {
        Ok(fingerprint) => fingerprint.map(Arc::new),
        Err(fault) => {
            cache.update(|state| state.restart(Start::Clear(Gap::Altered)));
            cache.fail(began.pass, &fault, 0);
            return false;
        }
    };
    let saved = member.cursor_name.as_ref().zip(answer.saved.as_ref());
    let news = News {
        began,
        since: answer.since.as_ref(),
        now: &answer.status.point,
        found: answer.found(&cache.namespace),
        fingerprint,
        saved: saved.map(|(name, all)| all.get(name).unwrap_or(&unsaved)),
    };
    if is_routine {
        let mut state = cache.state.lock();
        if state.failure.is_none() && state.progress.keep_up(&news) {
            (state.calm_in, member.is_calm) = (Some(task), true);
            return false;
        }
    }
    cache.update(|state| {
        // A stack that has changed since has another cursor, which the pass has not read.
        let stack = &state.layers.stack;
        if state.restarts != member.restarts || stack.cursor_name != member.cursor_name {
            return false;
        }
        state.progress.take_in(&news, stack);
        if let Some(saved) = news.saved {
            state.catch_up.is_led_by_another = saved.is_led_by_another;
        }
        let is_behind =
            matches!(&state.progress, Progress::Following { steps, .. } if !steps.is_empty());
        let is_due = !is_routine || state.failure.is_none() && is_urgent(cache, state);
        is_behind && is_due && state.catch_up.running_in.replace(task) != Some(task)
    })
}
