//! One atomic step on a namespace's lease state.

use std::time::Duration;

use bytes::{Buf, Bytes};
use cascache_core::{
    Error, ErrorKind, Fence,
    lease::{Holder, MemberId, Position, Renewal, Roster},
};

use crate::{
    client::{Command, Reply, unexpected},
    incarnation::Incarnation,
    many::Many,
    routing::{Fault, Kind, Operation, Route, Script, Traffic},
};

static STEP: Script = Script::new(include_str!("step.lua"));

/// The length of a member's record: its id, its applied sequence and its expiry.
const RECORD_LEN: usize = 24;

pub(super) struct Step {
    pub(super) key: Bytes,
    pub(super) channel: Bytes,
    pub(super) length: Duration,
    pub(super) action: Action,
}

pub(super) enum Action {
    Renew(MemberId, Option<Position>),
    RenewSilently(MemberId, Option<Position>),
    Append(Bytes),
    Roster,
    Resign(MemberId),
}

/// The end of the log, and what the action returns after it.
pub(super) struct Answer {
    head: Position,
    rest: Vec<Reply>,
}

impl Operation for Step {
    type Output = Answer;

    fn key(&self) -> &Bytes {
        &self.key
    }

    fn traffic(_: &[Self]) -> Traffic {
        Traffic::Urgent
    }

    async fn run(batch: &[Self], route: Route<'_>) -> Result<Many<Answer>, Fault> {
        let mut answers = Vec::with_capacity(batch.len());
        for step in batch {
            answers.push(step.take(route).await?);
            if let Action::Append(_) = step.action {
                route.link.record(Kind::LeaseState, [step.key.clone()])?;
            }
        }
        Ok(Many::List(answers))
    }
}

impl Step {
    async fn take(&self, route: Route<'_>) -> Result<Answer, Fault> {
        let mut dead_epoch = None;
        for _ in 0..3 {
            // An epoch is a fence: it names its incarnation, and each attempt offers a new one.
            let offered = route.link.minter().mint_one()?;
            let checked = route.link.incarnation().map_or(0, |_| Incarnation::LEN);
            let arguments = |command| self.arguments(command, offered, checked, dead_epoch);
            let mut reply = route.eval(&STEP, arguments).await?;
            let epoch = |bytes| Fence::from_slice(bytes).ok_or_else(malformed);
            match &reply[..] {
                [Reply::Number(0), Reply::Bytes(current), Reply::Number(sequence), ..] => {
                    let head = Position { epoch: epoch(current)?, sequence: *sequence as u64 };
                    return Ok(Answer { head, rest: reply.split_off(3) });
                }
                // Either the state or our idea of the server is out of date.
                [Reply::Number(1), Reply::Bytes(foreign)] => {
                    let foreign = epoch(foreign)?;
                    dead_epoch = (!route.link.is_current(foreign).await?).then_some(foreign);
                }
                [Reply::Number(2), Reply::Number(theirs)] => {
                    return Err(Fault::Failed(Error::config(format!(
                        "this store's leases last {:?}, but the namespace has leases of {:?}: \
                         pass the same length to leases() in every process",
                        self.length,
                        Duration::from_micros(*theirs as u64)
                    ))));
                }
                [Reply::Number(3), Reply::Number(limit)] => {
                    let message = format!("the namespace has its limit of {limit} lease holders");
                    return Err(Error::new(ErrorKind::Store, message).into());
                }
                _ => break,
            }
        }
        Err(malformed().into())
    }

    fn arguments(
        &self,
        command: Command,
        offered: Fence,
        checked: usize,
        dead_epoch: Option<Fence>,
    ) -> Command {
        let token = |fence: Option<Fence>| fence.map_or(Vec::new(), |f| f.as_bytes().to_vec());
        let id = |member: &MemberId| member.as_u64().to_be_bytes().to_vec();
        let command = (command.number(1).args([self.key.clone(), self.channel.clone()]))
            .number(self.length.as_nanos().div_ceil(1000) as u64)
            .arg(token(Some(offered)))
            .number(checked as u64)
            .arg(token(dead_epoch));
        let report = |command: Command, member, applied: &Option<Position>| {
            (command.arg(id(member)).arg(token(applied.map(|position| position.epoch))))
                .number(applied.map_or(0, |position| position.sequence))
        };
        match &self.action {
            Action::Renew(member, at) => report(command.arg("renew"), member, at),
            Action::RenewSilently(member, at) => report(command.arg("silent"), member, at),
            Action::Append(entry) => command.arg("append").arg(entry.clone()),
            Action::Roster => command.arg("roster"),
            Action::Resign(member) => command.arg("resign").arg(id(member)),
        }
    }
}

impl Answer {
    pub(super) fn renewal(mut self) -> Result<Renewal, Error> {
        // An entry that has gone missing is a gap like any other.
        let entry = |reply| match reply {
            Reply::Bytes(entry) => Some(entry),
            _ => None,
        };
        let entries = match self.rest.pop() {
            Some(Reply::List(entries)) => entries.into_iter().map(entry).collect(),
            _ => None,
        };
        Ok(Renewal::new(self.head, entries))
    }

    pub(super) fn roster(self, length: Duration) -> Result<Roster, Error> {
        let [Reply::Number(now), Reply::Number(quiet_until), Reply::Bytes(members)] =
            &self.rest[..]
        else {
            return Err(malformed());
        };
        // No lease has more than one length to run, even if the server's clock has stepped back.
        let left =
            |until: u64| Duration::from_micros(until.saturating_sub(*now as u64)).min(length);
        let holder = |mut record: &[u8]| {
            let (member, applied) = (MemberId::from_u64(record.get_u64()), record.get_u64());
            let remaining = left(record.get_u64());
            (!remaining.is_zero()).then(|| Holder::new(member, applied, remaining))
        };
        let holders = members.chunks_exact(RECORD_LEN).filter_map(holder).collect();
        Ok(Roster::new(self.head, holders, left(*quiet_until as u64)))
    }
}

fn malformed() -> Error {
    unexpected("the lease script")
}
