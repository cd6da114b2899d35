//! The near cache's part: apply the log, acknowledge it, and keep a lease.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use cascache_core::{
    Timestamp,
    event::{EventKind, Operation},
    lease::{Position, Renewal},
};
use futures_util::future::{select, try_join_all};
use parking_lot::Mutex;
use tokio::{
    runtime::{self, Handle},
    sync::SetOnce,
    task::JoinHandle,
    time::{Instant, timeout, timeout_at},
};

use super::{
    audience::Audience,
    entry,
    link::{Inbox, Link},
};
use crate::target::Target;

/// How soon a renewal records what has been acknowledged, for a writer that missed it and polls.
const RECORD_WITHIN: Duration = Duration::from_millis(50);

/// Keeps one near cache's lease until it resigns or is dropped.
pub(crate) struct Holder {
    lease: Arc<Lease>,
    task: Mutex<Option<(runtime::Id, JoinHandle<()>)>>,
}

/// Gets what the log names, or `None` if the log has a gap and any copy may have ended.
type DropCopies = Box<dyn Fn(Option<&Target<'_>>) + Send + Sync>;

struct Lease {
    link: Arc<Link>,
    drop_copies: DropCopies,
    /// Monotonic nanoseconds. Only the holder's task writes it.
    until: AtomicU64,
    /// It outlives the task, so that the next one acknowledges only what has been applied.
    state: Mutex<State>,
    resigning: SetOnce<()>,
}

#[derive(Default)]
struct State {
    applied: Option<Position>,
    held: bool,
    /// When the task was started, or last set out to renew.
    active_at: Timestamp,
    resigned: bool,
}

impl Holder {
    pub(crate) fn new(
        link: Arc<Link>,
        drop_copies: impl Fn(Option<&Target<'_>>) + Send + Sync + 'static,
    ) -> Self {
        *link.inbox.lock() = Some(Inbox::default());
        let lease = Lease {
            link,
            drop_copies: Box::new(drop_copies),
            until: AtomicU64::new(0),
            state: Mutex::default(),
            resigning: SetOnce::new(),
        };
        let holder = Self { lease: Arc::new(lease), task: Mutex::default() };
        holder.start();
        holder
    }

    /// Whether every invalidation that returned before `now` has been applied.
    #[inline]
    pub(crate) fn covers(&self, now: Timestamp) -> bool {
        self.lease.covers(now)
    }

    /// Starts the holder's task on this runtime if it has none, or if the one that it has is on a
    /// runtime that has ended or gone idle.
    pub(crate) fn start(&self) {
        let now = self.lease.now();
        if !self.covers(now) && !self.lease.resigning.initialized() {
            let silence = now.since(self.lease.state.lock().active_at);
            self.run_here(silence > self.lease.link.leases.length());
        }
    }

    /// Gives up the lease, so that writers stop waiting for this replica.
    pub(crate) async fn resign(&self) {
        _ = self.lease.resigning.set(());
        if !self.lease.state.lock().resigned {
            self.run_here(true);
        }
        let task = self.task.lock().take();
        if let Some((_, task)) = task {
            _ = task.await;
        }
    }

    fn run_here(&self, takes_over: bool) {
        let Ok(runtime) = Handle::try_current() else { return };
        let mut task = self.task.lock();
        if let Some((home, running)) = &*task {
            if !running.is_finished() && (*home == runtime.id() || !takes_over) {
                return;
            }
            running.abort();
        }
        self.lease.state.lock().active_at = self.lease.now();
        self.lease.link.move_to(&runtime);
        *task = Some((runtime.id(), runtime.spawn(Arc::clone(&self.lease).keep())));
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        _ = self.lease.resigning.set(());
    }
}

impl Lease {
    #[inline]
    fn covers(&self, now: Timestamp) -> bool {
        now.as_nanos() < self.until.load(Ordering::Acquire)
    }

    fn now(&self) -> Timestamp {
        self.link.observer.now().monotonic()
    }

    /// The holder's task.
    async fn keep(self: Arc<Self>) {
        let Link { leases, observer, member, .. } = &*self.link;
        let length = leases.length();
        // An earlier task may have applied entries and told nobody.
        let mut audience = Audience::Everyone;
        while !self.resigning.initialized() {
            let now = self.now();
            let applied = {
                let mut state = self.state.lock();
                state.active_at = now;
                state.applied
            };
            let renewal = match audience.is_nobody() {
                true => leases.renew_silently(&observer.namespace, *member, applied).await,
                false => leases.renew(&observer.namespace, *member, applied).await,
            };
            self.note_standing();
            match renewal {
                Ok(renewal) => {
                    audience = self.apply(renewal);
                    // The server started the lease later than `now`, so its lease outlasts ours. A
                    // tenth is given up for clocks that run at different rates.
                    let until = now.after(length - length / 10);
                    self.until.store(until.as_nanos(), Ordering::Release);
                    self.note_standing();
                    self.follow_pushes(&mut audience, length / 4).await;
                }
                Err(error) => {
                    observer.store_error(None, Operation::Lease, &error);
                    let pause = (length / 10).min(Duration::from_secs(1));
                    _ = timeout(pause, self.resigning.wait()).await;
                }
            }
        }
        // Writers stop waiting as soon as the server has been told, so stop serving first.
        self.until.store(0, Ordering::SeqCst);
        if let Err(error) = leases.resign(&observer.namespace, *member).await {
            observer.store_error(None, Operation::Lease, &error);
        }
        self.state.lock().resigned = true;
    }

    /// Catches up with the log. Returns who may be waiting to hear of it.
    fn apply(&self, Renewal { head, entries, .. }: Renewal) -> Audience {
        let mut state = self.state.lock();
        let applied = state.applied.replace(head);
        let unbroken = |entries: &Vec<_>| {
            applied.is_some_and(|applied| {
                applied.epoch == head.epoch
                    && head.sequence.checked_sub(applied.sequence) == Some(entries.len() as u64)
            })
        };
        let Some(entries) = entries.filter(unbroken) else {
            (self.drop_copies)(None);
            drop(state);
            if applied.is_some() {
                self.link.observer.emit(None, EventKind::NearCacheReset);
            }
            return if head.sequence > 0 { Audience::Everyone } else { Audience::NOBODY };
        };
        let mut audience = Audience::NOBODY;
        for entry in &entries {
            self.apply_entry(entry, &mut audience);
        }
        audience
    }

    /// This member's own entries were applied before they were logged.
    fn apply_entry(&self, entry: &[u8], audience: &mut Audience) {
        let author = entry::author(entry);
        if author != Some(self.link.member) {
            entry::targets(entry).iter().map(Some).for_each(&self.drop_copies);
            audience.add(author);
        }
    }

    /// Reports a lease that has been gained or lost since the last call.
    fn note_standing(&self) {
        let (held, member) = (self.covers(self.now()), self.link.member);
        let was_held = std::mem::replace(&mut self.state.lock().held, held);
        match (was_held, held) {
            (false, true) => self.link.observer.emit(None, EventKind::LeaseGained { member }),
            (true, false) => self.link.observer.emit(None, EventKind::LeaseLost { member }),
            _ => {}
        }
    }

    /// Applies and acknowledges pushed entries until there is a reason to renew, which there is
    /// after `longest`.
    async fn follow_pushes(&self, audience: &mut Audience, longest: Duration) {
        let mut renew_at = Instant::now() + longest;
        loop {
            let doubtful = self.read_inbox(audience);
            if !audience.is_nobody() {
                if !self.acknowledge(audience).await {
                    return;
                }
                *audience = Audience::NOBODY;
                renew_at = renew_at.min(Instant::now() + RECORD_WITHIN);
            }
            if doubtful || Instant::now() >= renew_at {
                return;
            }
            let (delivered, resigning) = (self.link.delivered.notified(), self.resigning.wait());
            let woken =
                timeout_at(renew_at, select(pin!(delivered), pin!(resigning))).await.is_ok();
            if !woken || self.resigning.initialized() {
                return;
            }
        }
    }

    /// Tells each writer how far the log has been applied. Returns whether all were listening.
    async fn acknowledge(&self, audience: &Audience) -> bool {
        let Link { leases, observer, member, .. } = &*self.link;
        let applied = self.state.lock().applied;
        let (Audience::Writers(writers), Some(applied)) = (audience, applied) else { return false };
        let tell = |&writer| leases.acknowledge(&observer.namespace, *member, applied, writer);
        match try_join_all(writers.iter().map(tell)).await {
            Ok(heard) => !heard.contains(&false),
            Err(error) => {
                observer.store_error(None, Operation::Lease, &error);
                false
            }
        }
    }

    /// Applies the pushes that follow on from what has been applied. Returns whether something may
    /// have been missed.
    fn read_inbox(&self, audience: &mut Audience) -> bool {
        let inbox = self.link.inbox.lock().replace(Inbox::default()).unwrap_or_default();
        let (mut state, mut doubtful) = (self.state.lock(), inbox.doubtful);
        for (at, entry) in inbox.pushed {
            match state.applied.filter(|applied| applied.epoch == at.epoch) {
                Some(applied) if at.sequence <= applied.sequence => {}
                Some(applied) if at.sequence - 1 == applied.sequence => {
                    self.apply_entry(&entry, audience);
                    state.applied = Some(at);
                }
                _ => doubtful = true,
            }
        }
        doubtful
    }
}
