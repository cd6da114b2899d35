//! The lease state of one namespace.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use cascache_core::{
    Bytes, Error, ErrorKind, Fence, Timestamp,
    lease::{Holder, MemberId, Position, Renewal, Roster, Signal},
};

const MAX_MEMBERS: usize = 1024;
const MAX_ENTRY_LEN: usize = 64 * 1024;

pub(super) struct Book {
    length: Duration,
    head: Position,
    quiet_until: Timestamp,
    log: VecDeque<Bytes>,
    log_cap: usize,
    members: BTreeMap<MemberId, Member>,
}

struct Member {
    applied: u64,
    until: Timestamp,
}

impl Book {
    /// A new epoch.
    pub(super) fn new(length: Duration, now: Timestamp) -> Result<Self, Error> {
        Ok(Self {
            length,
            head: Position { epoch: Fence::mint()?, sequence: 0 },
            quiet_until: now.after(length),
            log: VecDeque::new(),
            log_cap: 0,
            members: BTreeMap::new(),
        })
    }

    /// Starts a call: forgets leases that have run out, and checks the caller's length.
    pub(super) fn open(
        &mut self,
        length: Duration,
        log_cap: usize,
        now: Timestamp,
    ) -> Result<(), Error> {
        self.members.retain(|_, member| member.until > now);
        if length != self.length && (!self.members.is_empty() || self.quiet_until > now) {
            return Err(Error::config(format!(
                "leases of {:?} are running but this store asks for {length:?}: give every \
                 replica the same length",
                self.length
            )));
        }
        (self.length, self.log_cap) = (length, log_cap);
        Ok(())
    }

    pub(super) fn renew(
        &mut self,
        member: MemberId,
        applied: Option<Position>,
        now: Timestamp,
    ) -> Result<(Renewal, Option<Signal>), Error> {
        if self.members.len() >= MAX_MEMBERS && !self.members.contains_key(&member) {
            let message = format!("the namespace has {MAX_MEMBERS} members, which is the limit");
            return Err(Error::new(ErrorKind::Store, message));
        }
        // A member that is ahead of the log has seen a history that was rolled back.
        if applied.is_some_and(|at| at.epoch == self.head.epoch && at.sequence > self.head.sequence)
        {
            *self = Self::new(self.length, now)?;
        }
        let applied = applied.filter(|at| at.epoch == self.head.epoch);
        let sequence = applied.map_or(0, |at| at.sequence);
        let renewed = Member { applied: sequence, until: now.after(self.length) };
        let before = self.members.insert(member, renewed).map_or(0, |old| old.applied);

        let entries = applied.and_then(|at| {
            let behind = usize::try_from(self.head.sequence - at.sequence).ok()?;
            Some(self.log.range(self.log.len().checked_sub(behind)?..).cloned().collect())
        });
        let progress = applied.filter(|_| sequence > before);
        let signal = progress.map(|applied| Signal::Acknowledged { member, applied });
        Ok((Renewal::new(self.head, entries), signal))
    }

    pub(super) fn append(&mut self, entry: Bytes) -> Result<Signal, Error> {
        if entry.len() > MAX_ENTRY_LEN {
            return Err(Error::invalid_input(format!(
                "the log entry is {} bytes long; the limit is {MAX_ENTRY_LEN}",
                entry.len()
            )));
        }
        self.head.sequence += 1;
        self.log.push_back(entry.clone());
        self.log.drain(..self.log.len().saturating_sub(self.log_cap));
        Ok(Signal::Appended { at: self.head, entry })
    }

    pub(super) fn resign(&mut self, member: MemberId) -> Option<Signal> {
        self.members.remove(&member).map(|_| Signal::Changed)
    }

    pub(super) fn roster(&self, now: Timestamp) -> Roster {
        let holders = self.members.iter();
        let holders =
            holders.map(|(&id, held)| Holder::new(id, held.applied, held.until.since(now)));
        Roster::new(self.head, holders.collect(), self.quiet_until.since(now))
    }
}
