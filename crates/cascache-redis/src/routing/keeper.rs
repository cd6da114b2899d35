//! Keeps one link to a primary alive, and is the circuit breaker in front of it.

use std::{future::pending, sync::Arc, time::Duration};

use cascache_core::{Backoff, Error, ErrorKind};
use tokio::{
    sync::watch,
    time::{Instant, sleep, sleep_until},
};

use super::{Link, Plan, Traffic, finding::Finding, sentinel::Sentinels};
use crate::{
    client::Address,
    task::{Task, runtime_gone},
};

/// How often a link checks its server, whether or not there is traffic.
const HEARTBEAT: Duration = Duration::from_secs(1);

/// The pause between attempts to connect starts here and doubles.
const FIRST_PAUSE: Duration = Duration::from_millis(25);
const LONGEST_PAUSE: Duration = Duration::from_millis(400);

/// Says where a node's primary is.
pub(super) enum Locator {
    Fixed(Address),
    Sentinel(Sentinels),
}

/// Why there is no link.
#[derive(Clone)]
pub(super) enum Outage {
    /// The last link missed a deadline.
    Silent(Error),
    /// The last attempt to connect failed.
    Unreachable(Error),
}

type Outcome = Result<Arc<Link>, Outage>;

pub(super) struct Keeper {
    /// While there is no current finding, calls wait for the next. During an outage they fail at
    /// once, until an attempt in the background succeeds.
    finding: watch::Receiver<Finding<Outcome>>,
    _task: Task,
}

struct Duty {
    plan: Arc<Plan>,
    locator: Arc<Locator>,
    traffic: Traffic,
    finding: watch::Sender<Finding<Outcome>>,
}

impl Keeper {
    pub(super) fn start(plan: &Arc<Plan>, locator: &Arc<Locator>, traffic: Traffic) -> Self {
        let (sender, finding) = watch::channel(Finding::NONE);
        let duty =
            Duty { plan: Arc::clone(plan), locator: Arc::clone(locator), traffic, finding: sender };
        Self { finding, _task: Task::spawn(duty.keep()) }
    }

    /// The link, unless getting it would mean waiting.
    #[inline]
    pub(super) fn link_at(&self, now: Instant) -> Option<Outcome> {
        settled(&self.finding.borrow(), now)
    }

    pub(super) async fn link(&self) -> Outcome {
        let mut finding = self.finding.clone();
        loop {
            if let Some(outcome) = settled(&finding.borrow_and_update(), Instant::now()) {
                return outcome;
            }
            finding.changed().await.map_err(|_| Outage::Unreachable(runtime_gone()))?;
        }
    }
}

#[inline]
fn settled(finding: &Finding<Outcome>, now: Instant) -> Option<Outcome> {
    let has_closed = |link: &Arc<Link>| link.connection().is_closed();
    finding.current(now).filter(|outcome| !outcome.as_ref().is_ok_and(has_closed)).cloned()
}

impl Duty {
    async fn keep(self) {
        let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
        loop {
            let began = Instant::now();
            match self.connect().await {
                Ok(link) => {
                    self.outlive(Arc::new(link)).await;
                    backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
                }
                Err(error) => self.report(Outage::Unreachable(error)),
            }
            sleep_until(began + backoff.pause()).await;
        }
    }

    async fn connect(&self) -> Result<Link, Error> {
        let address = self.locator.primary().await?;
        let dialer = &self.plan.dialer;
        // The user's client may have connected long ago, so it gives way to the store's own links.
        if self.traffic == Traffic::Ordinary
            && let Some(borrowed) = dialer.borrow(&address).await
            && let Ok(link) = Link::establish(borrowed, &self.plan.links).await
            && !self.plan.agreement.disputes(&link)
        {
            return Ok(link);
        }
        tokio::select! {
            biased;
            moved = self.locator.moved_from(&address) => Err(moved),
            link = async { Link::establish(dialer.dial(&address).await?, &self.plan.links).await } => link,
        }
    }

    /// Offers `link` until it ends.
    async fn outlive(&self, link: Arc<Link>) {
        let connection = link.connection();
        connection.close(tokio::select! {
            biased;
            moved = self.locator.moved_from(connection.address()) => moved,
            reason = connection.closed() => reason.error,
            error = self.vouch_for(&link) => error,
            never = self.sweep(&link) => never,
        });
        let reason = connection.closed().await;
        if reason.timed_out {
            self.report(Outage::Silent(reason.error));
        } else {
            self.finding.send_replace(Finding::NONE);
        }
        if let Some(journal) = &self.plan.links.journal {
            journal.trim();
        }
    }

    async fn vouch_for(&self, link: &Arc<Link>) -> Error {
        let mut joined_as = None;
        loop {
            // A proxy can change servers behind an open connection.
            if joined_as.replace(link.primary()) != Some(link.primary()) {
                self.plan.agreement.join(link);
            }
            self.finding.send_replace(Finding::new(Ok(Arc::clone(link)), HEARTBEAT * 2));
            sleep(HEARTBEAT).await;
            // If a check took long, its answer may have lain unread while the runtime was idle.
            for _ in 0..2 {
                let began = Instant::now();
                self.locator.catch_up().await;
                if let Err(error) = link.check().await {
                    return error;
                }
                if began.elapsed() < HEARTBEAT {
                    break;
                }
            }
        }
    }

    /// Does the journal's slow work beside the heartbeat, for which calls may be waiting.
    async fn sweep<T>(&self, link: &Link) -> T {
        while let (Some(journal), Traffic::Ordinary) = (&self.plan.links.journal, self.traffic) {
            // A sweep that fails is still owed the next time.
            let _ = journal.sweep(link.connection(), link.primary(), &self.plan.prefix).await;
            sleep(HEARTBEAT).await;
        }
        pending().await
    }

    fn report(&self, outage: Outage) {
        self.finding.send_replace(Finding::until_retried(Err(outage), &self.plan));
    }
}

impl Outage {
    pub(super) fn into_error(self) -> Error {
        let (Self::Silent(error) | Self::Unreachable(error)) = self;
        error
    }
}

impl Locator {
    async fn primary(&self) -> Result<Address, Error> {
        match self {
            Self::Fixed(address) => Ok(address.clone()),
            Self::Sentinel(sentinels) => sentinels.primary().await,
        }
    }

    async fn catch_up(&self) {
        if let Self::Sentinel(sentinels) = self {
            sentinels.catch_up().await;
        }
    }

    async fn moved_from(&self, address: &Address) -> Error {
        match self {
            Self::Fixed(_) => pending().await,
            Self::Sentinel(sentinels) => sentinels.moved_from(address).await,
        }
        Error::new(ErrorKind::Store, format!("Sentinel has replaced the primary at {address}"))
    }
}
