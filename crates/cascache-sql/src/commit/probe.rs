//! Looking for the locks that keep a fill from loading a row that a writer is about to replace.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use cascache_core::{Error, ErrorKind};
use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};

use super::{CommitDialect, slots::Slot};
use crate::{
    driver::{backoff_up_to, fields, number, within},
    log::Database,
};

const LONGEST_PAUSE: Duration = Duration::from_millis(16);

/// The slots that writers hold, or the failure to find out.
type Outcome = Result<Arc<BTreeSet<Slot>>, Error>;

/// One process's view of the locks.
#[derive(Default)]
pub(crate) struct Locks {
    /// The query that fills may still add their slots to.
    boarding: Mutex<Option<Round>>,
    /// Held while a query runs.
    running: tokio::sync::Mutex<()>,
    /// Where the database has no locks: how many of this process's writers hold each slot.
    local: Mutex<BTreeMap<Slot, usize>>,
}

#[derive(Clone)]
struct Round {
    /// Taken when the query starts, so that no fill is answered by one that began before it came.
    slots: Arc<Mutex<Option<BTreeSet<Slot>>>>,
    outcome: watch::Receiver<Option<Outcome>>,
    opened: Instant,
}

/// Slots that are held in this process, until it is dropped.
pub(super) struct LocalLock {
    locks: Arc<Locks>,
    slots: Vec<Slot>,
}

impl Locks {
    pub(super) fn hold(self: &Arc<Self>, slots: Vec<Slot>) -> LocalLock {
        let mut local = self.local.lock();
        for &slot in &slots {
            *local.entry(slot).or_default() += 1;
        }
        LocalLock { locks: Arc::clone(self), slots }
    }

    /// The slots that are never seen free within `max_wait`. The others need not be free at the same
    /// time: a writer that locks one later also invalidates later, and so ends the fill's fence.
    pub(crate) async fn probe<DB: CommitDialect>(
        self: &Arc<Self>,
        database: &Arc<Database<DB>>,
        mut slots: BTreeSet<Slot>,
    ) -> Result<BTreeSet<Slot>, Error> {
        let (max_wait, mut answered) = (database.options.max_wait, false);
        let mut backoff = backoff_up_to(LONGEST_PAUSE);
        let wait = async {
            loop {
                let held = self.held(database, &slots).await?;
                answered = true;
                slots.retain(|slot| held.contains(slot));
                if slots.is_empty() {
                    return Ok(());
                }
                sleep(backoff.pause()).await;
            }
        };
        match within(max_wait, wait).await {
            Some(outcome) => outcome.map(|()| slots),
            None if answered => Ok(slots),
            None => {
                let message = format!("{} did not answer a probe within {max_wait:?}", DB::NAME);
                Err(Error::new(ErrorKind::Store, message))
            }
        }
    }

    async fn held<DB: CommitDialect>(
        self: &Arc<Self>,
        database: &Arc<Database<DB>>,
        slots: &BTreeSet<Slot>,
    ) -> Outcome {
        let Some(locks) = DB::LOCKS else {
            return Ok(Arc::new(self.local.lock().keys().copied().collect()));
        };
        let mut outcome = self.board(database, slots, locks.probe);
        let outcome = outcome.wait_for(Option::is_some).await.ok().and_then(|it| it.clone());
        outcome.unwrap_or_else(|| Err(Error::new(ErrorKind::Store, "a probe's runtime has ended")))
    }

    /// Adds the slots to the next query. It runs in a task, which no caller can hold up or cancel.
    fn board<DB: CommitDialect>(
        self: &Arc<Self>,
        database: &Arc<Database<DB>>,
        slots: &BTreeSet<Slot>,
        query: fn(&[Slot]) -> String,
    ) -> watch::Receiver<Option<Outcome>> {
        let max_wait = database.options.max_wait;
        let mut boarding = self.boarding.lock();
        // A round's runtime may have ended, or may not be driven.
        if let Some(round) = &*boarding
            && round.outcome.has_changed().is_ok()
            && round.opened.elapsed() < max_wait
            && let Some(boarded) = &mut *round.slots.lock()
        {
            boarded.extend(slots);
            return round.outcome.clone();
        }
        let (report, outcome) = watch::channel(None);
        let slots = Arc::new(Mutex::new(Some(slots.clone())));
        let round = Round { slots: Arc::clone(&slots), outcome, opened: Instant::now() };
        let outcome = boarding.insert(round).outcome.clone();
        drop(boarding);
        let (locks, database) = (Arc::clone(self), Arc::clone(database));
        tokio::spawn(async move {
            let _running = timeout(max_wait / 2, locks.running.lock()).await;
            let slots = Vec::from_iter(slots.lock().take().unwrap_or_default());
            let slot = |row| fields(row).and_then(|[slot]| Ok(number(slot)? as Slot));
            let rows = database.read(query(&slots)).await;
            let held = rows.and_then(|rows| rows.into_iter().map(slot).collect());
            report.send_replace(Some(held.map(Arc::new)));
        });
        outcome
    }
}

impl Drop for LocalLock {
    fn drop(&mut self) {
        let mut local = self.locks.local.lock();
        for slot in &self.slots {
            if let Some(writers) = local.remove(slot).filter(|&writers| writers > 1) {
                local.insert(*slot, writers - 1);
            }
        }
    }
}
