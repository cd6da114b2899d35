//! The writer's part: append to the log, then wait for every near cache that held a lease.

use std::{collections::HashMap, convert::Infallible, pin::pin, sync::Arc, time::Duration};

use cascache_core::{
    Backoff, Error, ErrorKind, Timestamp,
    event::{EventKind, Operation},
    lease::{Leases, MemberId, Position, Roster},
};
use futures_util::future::{Either, select};
use parking_lot::Mutex;
use tokio::{
    runtime::{self, Handle},
    sync::SetOnce,
    time::{Instant, sleep, timeout},
};

use super::{entry::Draft, link::Link};
use crate::{
    observer::{Observer, only},
    target::Target,
};

/// The pauses between polls, for when pushes are lost. They double from the first to the last.
const FIRST_POLL: Duration = Duration::from_millis(5);
const LAST_POLL: Duration = Duration::from_millis(50);

pub(crate) struct Announcer {
    link: Arc<Link>,
    /// For each runtime that has an append on its way, the next one, which the invalidations that
    /// arrive meanwhile share. Runtimes share none, since one that went idle would stall the rest.
    outboxes: Mutex<HashMap<runtime::Id, Option<(Draft, Receipt)>>>,
    polled_at: Mutex<Option<Instant>>,
}

/// Resolves for everyone who shares an append, even if the task that sends it is dropped.
struct Receipt(Arc<SetOnce<Result<Appended, Error>>>);

impl Drop for Receipt {
    fn drop(&mut self) {
        if !self.0.initialized() {
            _ = self.0.set(Err(Error::new(ErrorKind::Store, "the lease log was not reached")));
        }
    }
}

/// An entry in the log, and who could still serve what it covers. Times are monotonic.
struct Appended {
    position: Position,
    /// Each other member that held a lease at the append, and when that lease ends.
    holders: Vec<(MemberId, Timestamp)>,
    quiet_until: Timestamp,
}

impl Announcer {
    pub(crate) fn new(
        leases: Arc<dyn Leases>,
        observer: Arc<Observer>,
    ) -> Result<Arc<Self>, Error> {
        let link = Arc::new(Link::new(leases, observer)?);
        Ok(Arc::new(Self { link, outboxes: Mutex::default(), polled_at: Mutex::default() }))
    }

    #[cfg(feature = "quickcache")]
    pub(crate) fn link(&self) -> Arc<Link> {
        Arc::clone(&self.link)
    }

    pub(crate) fn close(&self) {
        self.link.hang_up();
    }

    /// Returns once no other member can serve the target. The caller has already deleted it from
    /// the store and from its own near cache.
    pub(crate) async fn announce(self: &Arc<Self>, target: &Target<'_>) -> Result<(), Error> {
        let runtime = Handle::try_current().map_err(|_| {
            Error::config("leases need a tokio runtime: call invalidate inside one")
        })?;
        self.link.listen(&runtime);
        let (receipt, idle) = {
            let mut outboxes = self.outboxes.lock();
            let idle = !outboxes.contains_key(&runtime.id());
            let (draft, receipt) = (outboxes.entry(runtime.id()).or_default())
                .get_or_insert_with(|| (Draft::new(self.link.member), Receipt(Arc::default())));
            draft.add(target);
            (Arc::clone(&receipt.0), idle)
        };
        if idle {
            let announcer = Arc::clone(self);
            runtime.spawn(Sender { announcer, outbox: Some(runtime.id()) }.run());
        }
        let appended = receipt.wait().await.as_ref().map_err(Error::clone)?;

        let started = self.now();
        if appended.holders.is_empty() && appended.quiet_until <= started {
            return Ok(());
        }
        let Either::Left((lapsed, _)) =
            select(pin!(self.outwait(appended)), pin!(self.keep_polling(appended))).await;
        let holders = appended.holders.iter().map(|&(member, _)| member).collect();
        let duration = self.now().since(started);
        let waited = EventKind::InvalidateWaited { duration, holders, lapsed };
        self.link.observer.emit(only(target.names()), waited);
        Ok(())
    }

    /// Waits until each holder has acknowledged or its lease has ended, and the epoch is no longer
    /// new. Returns those whose lease ended first.
    async fn outwait(&self, appended: &Appended) -> Vec<MemberId> {
        let mut waiting = appended.holders.clone();
        let mut lapsed = Vec::new();
        loop {
            let progressed = self.link.progressed.notified();
            let now = self.now();
            lapsed.extend(waiting.extract_if(.., |(_, until)| *until <= now).map(|(who, _)| who));
            {
                let progress = self.link.progress.lock();
                waiting.retain(|&(member, _)| !progress.is_past(member, appended.position));
            }
            let until =
                waiting.iter().map(|&(_, until)| until).fold(appended.quiet_until, Ord::max);
            if until <= now {
                return lapsed;
            }
            // The cache's clock decides, and it need not keep pace with tokio's timers.
            _ = timeout(LAST_POLL.min(until.since(now)), progressed).await;
        }
    }

    /// Fetches what pushes do not tell, after a pause in which this wait got no further. Pushes for
    /// other waits say nothing of a member that has left or whose acknowledgement was lost.
    async fn keep_polling(&self, appended: &Appended) -> Infallible {
        let mut backoff = Backoff::new(FIRST_POLL, LAST_POLL);
        loop {
            let (pause, awaited) = (backoff.pause(), self.awaited(appended));
            sleep(pause).await;
            if self.awaited(appended) >= awaited && self.takes_poll(pause / 2) {
                self.poll().await;
            }
        }
    }

    /// How many holders are not known to be past the entry.
    fn awaited(&self, Appended { position, holders, .. }: &Appended) -> usize {
        let progress = self.link.progress.lock();
        holders.iter().filter(|&&(member, _)| !progress.is_past(member, *position)).count()
    }

    /// Whether no other waiter has polled within `recently`.
    fn takes_poll(&self, recently: Duration) -> bool {
        let mut polled_at = self.polled_at.lock();
        let due = polled_at.is_none_or(|at| at.elapsed() >= recently);
        if due {
            *polled_at = Some(Instant::now());
        }
        due
    }

    async fn poll(&self) {
        let Link { leases, observer, .. } = &*self.link;
        match leases.roster(&observer.namespace).await {
            Ok(roster) => self.note(&roster),
            Err(error) => observer.store_error(None, Operation::Lease, &error),
        }
    }

    async fn append(&self, draft: Draft) -> Result<Appended, Error> {
        let Link { leases, observer, member, .. } = &*self.link;
        let roster = leases.append(&observer.namespace, draft.finish()).await?;
        self.note(&roster);
        // Counted from the reply, which is later than the server's own reading. No lease outlasts
        // one length, whatever the server's clock has done.
        let now = self.now();
        let end = |remaining: Duration| now.after(remaining.min(leases.length()));
        let others = roster.holders.iter().filter(|holder| holder.member != *member);
        Ok(Appended {
            position: roster.head,
            holders: others.map(|holder| (holder.member, end(holder.remaining))).collect(),
            quiet_until: end(roster.quiet),
        })
    }

    fn note(&self, roster: &Roster) {
        self.link.progress.lock().note_roster(roster);
        self.link.progressed.notify_waiters();
    }

    fn now(&self) -> Timestamp {
        self.link.observer.now().monotonic()
    }
}

/// Empties the outbox in a task of its own, so that no caller's cancellation strands another.
struct Sender {
    announcer: Arc<Announcer>,
    /// Its outbox, until it has found that empty.
    outbox: Option<runtime::Id>,
}

impl Sender {
    async fn run(mut self) {
        while let Some((draft, receipt)) = self.take() {
            _ = receipt.0.set(self.announcer.append(draft).await);
        }
    }

    fn take(&mut self) -> Option<(Draft, Receipt)> {
        let (mut outboxes, outbox) = (self.announcer.outboxes.lock(), self.outbox?);
        let next = outboxes.get_mut(&outbox)?.take();
        if next.is_none() {
            outboxes.remove(&outbox);
            self.outbox = None;
        }
        next
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        if let Some(outbox) = self.outbox {
            self.announcer.outboxes.lock().remove(&outbox);
        }
    }
}
