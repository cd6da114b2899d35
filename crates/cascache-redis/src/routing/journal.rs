//! Repeats recent invalidations on the primary that Sentinel has moved to.
//!
//! Clients do not move at the same instant. Until the last one has, its invalidations are
//! acknowledged by the old primary while the others fill the new one. Those fills carry the new
//! primary's own fences, so nothing but a second invalidation ends them.

use std::{collections::VecDeque, time::Duration};

use bytes::Bytes;
use cascache_core::Error;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::scan::Scan;
use crate::{
    client::{Address, Command, Connection, Reply},
    incarnation::Incarnation,
    prefix::Prefix,
};

/// How far back invalidations are repeated. Sentinel demotes an old primary well within it.
const HORIZON: Duration = Duration::from_secs(30);

/// The most memory for records, each of which counts as its key and `OVERHEAD`.
const CAPACITY: usize = 4 * 1024 * 1024;
const OVERHEAD: usize = 64;

const KEYS_PER_COMMAND: usize = 256;

/// Every cache's keys, and then their lease state once more, for the reason given at [`Kind`].
const SWEEPS: [&str; 2] = ["*", "*~"];

/// What a key holds. Lease state is deleted last: that empties the near caches, which must find
/// nothing stale to fill up with.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Kind {
    Data,
    LeaseState,
}

/// A server, and its incarnation if that is known.
pub(super) type Primary = (Address, Option<Incarnation>);

/// All of a store's links share it, so one runtime repeats what another, now idle or gone, left.
#[derive(Default)]
pub(super) struct Journal(Mutex<State>);

#[derive(Default)]
struct State {
    records: VecDeque<(Instant, Kind, Bytes)>,
    size: usize,
    /// When keys that are not among the records were last invalidated.
    unlisted: Option<Instant>,
    /// The primary that has had all the records, or is being sent them.
    primary: Option<Primary>,
    /// How many repeats have begun, and the last one that finished.
    begun: u64,
    finished: u64,
    owes_sweep: bool,
}

impl Journal {
    pub(super) fn note(&self, on: &Primary, kind: Kind, keys: impl IntoIterator<Item = Bytes>) {
        let mut state = self.0.lock();
        state.primary.take_if(|primary| primary != on);
        let now = Instant::now();
        for key in keys {
            state.size += key.len() + OVERHEAD;
            // Copied, or it would keep the whole buffer that it was cut from.
            state.records.push_back((now, kind, Bytes::copy_from_slice(&key)));
        }
        state.trim(now);
    }

    /// Takes note of an invalidation whose keys are unknown.
    pub(super) fn note_clear(&self, on: &Primary) {
        let mut state = self.0.lock();
        state.primary.take_if(|primary| primary != on);
        state.unlisted = Some(Instant::now());
    }

    /// Call it when a link ends. Records do not age while there is none.
    pub(super) fn trim(&self) {
        self.0.lock().trim(Instant::now());
    }

    /// Deletes the recorded keys, unless the primary has had them all.
    pub(super) async fn repeat(&self, connection: &Connection, on: Primary) -> Result<(), Error> {
        let primary = Some(on);
        let (round, mut records): (_, Vec<_>) = {
            let mut state = self.0.lock();
            if state.primary == primary && state.finished == state.begun {
                return Ok(());
            }
            state.primary = primary;
            state.begun += 1;
            state.owes_sweep |= state.unlisted.is_some();
            (state.begun, state.records.iter().map(|(_, kind, key)| (*kind, key.clone())).collect())
        };
        records.sort_unstable();
        records.dedup();
        let keys: Vec<_> = records.into_iter().map(|(_, key)| key).collect();
        unlink(connection, &keys).await?;

        let mut state = self.0.lock();
        state.finished = state.finished.max(round);
        Ok(())
    }

    /// Deletes every cache's keys, if [`repeat`](Self::repeat) could not name them all. That takes
    /// a scan of the database, so calls do not wait for it.
    pub(super) async fn sweep(
        &self,
        connection: &Connection,
        on: Primary,
        prefix: &Prefix,
    ) -> Result<(), Error> {
        let primary = Some(on);
        let round = {
            let state = self.0.lock();
            if !state.owes_sweep || state.primary != primary {
                return Ok(());
            }
            state.begun
        };
        for glob in SWEEPS {
            let mut scan = Scan::new(connection, &prefix.pattern("cas:", glob));
            while let Some(keys) = scan.next().await? {
                unlink(connection, &keys).await?;
            }
        }
        let mut state = self.0.lock();
        state.owes_sweep &= state.begun != round;
        Ok(())
    }
}

impl State {
    fn trim(&mut self, now: Instant) {
        let is_recent = |at: &Instant| now - *at < HORIZON;
        while let Some((at, _, key)) =
            self.records.pop_front_if(|(at, ..)| self.size > CAPACITY || !is_recent(at))
        {
            self.size -= key.len() + OVERHEAD;
            self.unlisted = self.unlisted.max(Some(at));
        }
        self.unlisted = self.unlisted.filter(is_recent);
    }
}

async fn unlink(connection: &Connection, keys: &[Bytes]) -> Result<(), Error> {
    for keys in keys.chunks(KEYS_PER_COMMAND) {
        let command = Command::new("UNLINK").args(keys.iter().cloned());
        if let Reply::Refused(refusal) = connection.request(command).await? {
            return Err(Error::store("the new primary refused recent invalidations", refusal));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_does_not_fit_is_unlisted_until_it_is_too_old_to_matter() {
        let journal = Journal::default();
        let primary = (Address::new("primary", 6379), None);
        journal.note(&primary, Kind::Data, vec![Bytes::from(vec![0; 1024 - OVERHEAD]); 4097]);
        let mut state = journal.0.lock();
        let noted = state.records[0].0;
        assert_eq!((state.records.len(), state.unlisted), (4096, Some(noted)));

        state.trim(noted + HORIZON);
        assert_eq!((state.records.len(), state.size, state.unlisted), (0, 0, None));
    }
}
