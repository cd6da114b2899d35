//! One cache's connection to its namespace's leases, and the signals that arrive on it.

use std::sync::Arc;

use cascache_core::{
    Bytes, Error,
    lease::{Leases, MemberId, Position, Signal},
};
use parking_lot::Mutex;
use tokio::{runtime::Handle, sync::Notify, task::AbortHandle};

use super::progress::Progress;
use crate::observer::Observer;

/// Pushed entries past this many are fetched by a renewal instead.
const MAX_PUSHED: usize = 64;

/// Signals for the holder, which it has yet to look at.
#[derive(Default)]
pub(super) struct Inbox {
    pub(super) pushed: Vec<(Position, Bytes)>,
    /// Something may have been missed.
    pub(super) doubtful: bool,
}

pub(crate) struct Link {
    pub(super) leases: Arc<dyn Leases>,
    pub(super) observer: Arc<Observer>,
    pub(super) member: MemberId,
    pub(super) progress: Mutex<Progress>,
    pub(super) progressed: Notify,
    /// `None` unless there is a holder.
    pub(super) inbox: Mutex<Option<Inbox>>,
    pub(super) delivered: Notify,
    watch: Mutex<Watch>,
}

enum Watch {
    Idle,
    Started(AbortHandle),
    Ended,
}

impl Link {
    pub(super) fn new(leases: Arc<dyn Leases>, observer: Arc<Observer>) -> Result<Self, Error> {
        Ok(Self {
            leases,
            observer,
            member: MemberId::mint()?,
            progress: Mutex::default(),
            progressed: Notify::new(),
            inbox: Mutex::default(),
            delivered: Notify::new(),
            watch: Mutex::new(Watch::Idle),
        })
    }

    /// Starts listening for signals, unless a task is. They only save time, so nothing waits for
    /// this.
    pub(super) fn listen(self: &Arc<Self>, runtime: &Handle) {
        let mut watch = self.watch.lock();
        let starts = match &*watch {
            Watch::Idle => true,
            Watch::Started(task) => task.is_finished(),
            Watch::Ended => false,
        };
        if starts {
            let (leases, namespace) = (self.leases.clone(), self.observer.namespace.clone());
            let (link, member) = (Arc::downgrade(self), self.member);
            let listener = Arc::new(move |signal| {
                if let Some(link) = link.upgrade() {
                    link.receive(signal);
                }
            });
            let task =
                runtime.spawn(async move { leases.watch_as(&namespace, member, listener).await });
            *watch = Watch::Started(task.abort_handle());
        }
    }

    /// Listens on `runtime`, in place of wherever it did.
    #[cfg(feature = "quickcache")]
    pub(super) fn move_to(self: &Arc<Self>, runtime: &Handle) {
        let mut watch = self.watch.lock();
        if let Watch::Started(task) = &*watch {
            task.abort();
            *watch = Watch::Idle;
        }
        drop(watch);
        self.listen(runtime);
    }

    pub(super) fn hang_up(&self) {
        if let Watch::Started(task) = std::mem::replace(&mut *self.watch.lock(), Watch::Ended) {
            task.abort();
        }
    }

    fn receive(&self, signal: Signal) {
        if let Signal::Acknowledged { member, applied } = signal {
            self.progress.lock().note_acknowledgement(member, applied);
            self.progressed.notify_waiters();
        } else if let Some(inbox) = &mut *self.inbox.lock() {
            match signal {
                Signal::Appended { at, entry } if inbox.pushed.len() < MAX_PUSHED => {
                    inbox.pushed.push((at, entry));
                }
                _ => inbox.doubtful = true,
            }
            self.delivered.notify_one();
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.hang_up();
    }
}
