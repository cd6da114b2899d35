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
use futures_util::future::{Either, select};
use parking_lot::Mutex;
use tokio::{
    runtime::{self, Handle},
    sync::SetOnce,
    task::JoinHandle,
    time::timeout,
};

use super::{
    entry,
    link::{Inbox, Link},
};
use crate::target::Target;

/// Keeps one near cache's lease until it resigns or is dropped.
pub(crate) struct Holder {
    lease: Arc<Lease>,
    task: Mutex<Option<(runtime::Id, JoinHandle<()>)>>,
}

struct Lease {
    link: Arc<Link>,
    drop_copies: Box<dyn Fn(&Target) + Send + Sync>,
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
        drop_copies: impl Fn(&Target) + Send + Sync + 'static,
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
        while !self.resigning.initialized() {
            let now = self.now();
            let applied = {
                let mut state = self.state.lock();
                state.active_at = now;
                state.applied
            };
            let renewal = leases.renew(&observer.namespace, *member, applied).await;
            self.note_standing();
            match renewal {
                Ok(renewal) => {
                    let awaited = self.apply(renewal);
                    // The server started the lease later than `now`, so its lease outlasts ours. A
                    // tenth is given up for clocks that run at different rates.
                    let until = now.after(length - length / 10);
                    self.until.store(until.as_nanos(), Ordering::Release);
                    self.note_standing();
                    if !awaited {
                        self.rest(length / 4).await;
                    }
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

    /// Catches up with the log. Returns whether a writer may be waiting to hear of it.
    fn apply(&self, Renewal { head, entries, .. }: Renewal) -> bool {
        let mut state = self.state.lock();
        let applied = state.applied.replace(head);
        let unbroken = |entries: &Vec<_>| {
            applied.is_some_and(|applied| {
                applied.epoch == head.epoch
                    && head.sequence.checked_sub(applied.sequence) == Some(entries.len() as u64)
            })
        };
        let Some(entries) = entries.filter(unbroken) else {
            (self.drop_copies)(&Target::All);
            drop(state);
            if applied.is_some() {
                self.link.observer.emit(None, EventKind::NearCacheReset);
            }
            return head.sequence > 0;
        };
        let mut awaited = false;
        for entry in &entries {
            awaited |= self.apply_entry(entry);
        }
        awaited
    }

    /// Returns whether the entry is another member's.
    fn apply_entry(&self, entry: &[u8]) -> bool {
        let targets = entry::targets(entry, self.link.member);
        targets.iter().for_each(&self.drop_copies);
        !targets.is_empty()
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

    /// Applies pushed entries until there is a reason to renew, for at most `longest`.
    async fn rest(&self, longest: Duration) {
        let listen = async {
            while !self.read_inbox() {
                let (delivered, resigning) =
                    (self.link.delivered.notified(), self.resigning.wait());
                if let Either::Right(_) = select(pin!(delivered), pin!(resigning)).await {
                    break;
                }
            }
        };
        _ = timeout(longest, listen).await;
    }

    /// Applies the pushes that follow on from what has been applied. Returns whether to renew.
    fn read_inbox(&self) -> bool {
        let inbox = self.link.inbox.lock().replace(Inbox::default()).unwrap_or_default();
        let (mut state, mut renew) = (self.state.lock(), inbox.doubtful);
        for (at, entry) in inbox.pushed {
            match state.applied.filter(|applied| applied.epoch == at.epoch) {
                Some(applied) if at.sequence <= applied.sequence => {}
                Some(applied) if at.sequence - 1 == applied.sequence => {
                    renew |= self.apply_entry(&entry);
                    state.applied = Some(at);
                }
                _ => renew = true,
            }
        }
        renew
    }
}
