//! The near cache's part: apply the log, acknowledge it, and keep a lease.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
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
use tokio::{runtime::Handle, sync::SetOnce, task::JoinHandle, time::timeout};

use super::{
    entry,
    link::{Inbox, Link},
};
use crate::target::Target;

/// Keeps one near cache's lease until it resigns or is dropped.
pub(crate) struct Holder {
    lease: Arc<Lease>,
    started: AtomicBool,
    task: Mutex<Option<JoinHandle<()>>>,
}

struct Lease {
    link: Arc<Link>,
    drop_copies: Box<dyn Fn(&Target) + Send + Sync>,
    /// Monotonic nanoseconds. Only the holder's task writes it.
    until: AtomicU64,
    resigning: SetOnce<()>,
}

impl Holder {
    pub(crate) fn new(
        link: Arc<Link>,
        drop_copies: impl Fn(&Target) + Send + Sync + 'static,
    ) -> Self {
        *link.inbox.lock() = Some(Inbox::default());
        let drop_copies = Box::new(drop_copies);
        let lease =
            Lease { link, drop_copies, until: AtomicU64::new(0), resigning: SetOnce::new() };
        let holder = Self {
            lease: Arc::new(lease),
            started: AtomicBool::new(false),
            task: Mutex::default(),
        };
        holder.start();
        holder
    }

    /// Whether every invalidation that returned before `now` has been applied.
    #[inline]
    pub(crate) fn covers(&self, now: Timestamp) -> bool {
        self.lease.covers(now)
    }

    /// Starts the holder's task, the first time that it is called inside a runtime.
    pub(crate) fn start(&self) {
        if !self.started.load(Ordering::Relaxed)
            && let Ok(runtime) = Handle::try_current()
            && !self.started.swap(true, Ordering::Relaxed)
        {
            self.lease.link.listen(&runtime);
            let member = Member { lease: Arc::clone(&self.lease), applied: None, held: false };
            *self.task.lock() = Some(runtime.spawn(member.run()));
        }
    }

    /// Gives up the lease, so that writers stop waiting for this replica.
    pub(crate) async fn resign(&self) {
        _ = self.lease.resigning.set(());
        let task = self.task.lock().take();
        if let Some(task) = task {
            _ = task.await;
        }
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
}

/// The state of the holder's task.
struct Member {
    lease: Arc<Lease>,
    applied: Option<Position>,
    held: bool,
}

impl Member {
    async fn run(mut self) {
        let link = Arc::clone(&self.lease.link);
        let Link { leases, observer, member, .. } = &*link;
        let length = leases.length();
        while !self.lease.resigning.initialized() {
            // The server starts the lease later than this, so its lease outlasts ours. A tenth is
            // given up for clocks that run at different rates.
            let until = self.lease.now().after(length - length / 10);
            let renewal = leases.renew(&observer.namespace, *member, self.applied).await;
            self.note_loss();
            match renewal {
                Ok(renewal) => {
                    let awaited = self.apply(renewal);
                    self.extend(until);
                    if !awaited {
                        self.rest(length / 4).await;
                    }
                }
                Err(error) => {
                    observer.store_error(None, Operation::Lease, &error);
                    let pause = (length / 10).min(Duration::from_secs(1));
                    _ = timeout(pause, self.lease.resigning.wait()).await;
                }
            }
        }
        // Writers stop waiting as soon as the server has been told, so stop serving first.
        self.lease.until.store(0, Ordering::SeqCst);
        if let Err(error) = leases.resign(&observer.namespace, *member).await {
            observer.store_error(None, Operation::Lease, &error);
        }
    }

    /// Catches up with the log. Returns whether a writer may be waiting to hear of it.
    fn apply(&mut self, renewal: Renewal) -> bool {
        let Renewal { head, entries, .. } = renewal;
        let unbroken = |entries: &Vec<_>| {
            self.applied.is_some_and(|applied| {
                applied.epoch == head.epoch
                    && head.sequence.checked_sub(applied.sequence) == Some(entries.len() as u64)
            })
        };
        let awaited = match entries.filter(unbroken) {
            Some(entries) => entries.iter().filter(|entry| self.apply_entry(entry)).count() > 0,
            None => {
                (self.lease.drop_copies)(&Target::All);
                if self.applied.is_some() {
                    self.lease.link.observer.emit(None, EventKind::NearCacheReset);
                }
                head.sequence > 0
            }
        };
        self.applied = Some(head);
        awaited
    }

    /// Returns whether the entry is another member's.
    fn apply_entry(&self, entry: &[u8]) -> bool {
        let targets = entry::targets(entry, self.lease.link.member);
        targets.iter().for_each(&self.lease.drop_copies);
        !targets.is_empty()
    }

    fn extend(&mut self, until: Timestamp) {
        self.lease.until.store(until.as_nanos(), Ordering::Release);
        if !self.held && self.lease.covers(self.lease.now()) {
            self.held = true;
            let Link { observer, member, .. } = &*self.lease.link;
            observer.emit(None, EventKind::LeaseGained { member: *member });
        }
    }

    fn note_loss(&mut self) {
        if self.held && !self.lease.covers(self.lease.now()) {
            self.held = false;
            let Link { observer, member, .. } = &*self.lease.link;
            observer.emit(None, EventKind::LeaseLost { member: *member });
        }
    }

    /// Applies pushed entries until there is a reason to renew, for at most `longest`.
    async fn rest(&mut self, longest: Duration) {
        let lease = Arc::clone(&self.lease);
        let listen = async {
            while !self.read_inbox() {
                let (delivered, resigning) =
                    (lease.link.delivered.notified(), lease.resigning.wait());
                if let Either::Right(_) = select(pin!(delivered), pin!(resigning)).await {
                    break;
                }
            }
        };
        _ = timeout(longest, listen).await;
    }

    /// Applies the pushes that follow on from what has been applied. Returns whether to renew.
    fn read_inbox(&mut self) -> bool {
        let inbox = self.lease.link.inbox.lock().replace(Inbox::default()).unwrap_or_default();
        let mut renew = inbox.doubtful;
        for (at, entry) in inbox.pushed {
            match self.applied.filter(|applied| applied.epoch == at.epoch) {
                Some(applied) if at.sequence <= applied.sequence => {}
                Some(applied) if at.sequence - 1 == applied.sequence => {
                    renew |= self.apply_entry(&entry);
                    self.applied = Some(at);
                }
                _ => renew = true,
            }
        }
        renew
    }
}
