//! Which primary owns which slot, as a cluster reports it.

use std::ops::RangeInclusive;

use cascache_core::{Error, ErrorKind};

use super::unexpected;
use crate::client::{Address, Command, Connection, Reply};

pub(crate) struct SlotMap(Vec<(RangeInclusive<usize>, Address)>);

impl SlotMap {
    pub(crate) const SLOTS: usize = 16384;

    pub(super) async fn ask(connection: &Connection) -> Result<Self, Error> {
        let reply = question(connection, "SLOTS").await?;
        let range = |range: &Reply| {
            let [Reply::Number(first), Reply::Number(last), primary, ..] = range.list()? else {
                return None;
            };
            let [host, Reply::Number(port), ..] = primary.list()? else { return None };
            let address = Address::new(host.text().unwrap_or(""), (*port).try_into().ok()?);
            let slots = usize::try_from(*first).ok()?..=usize::try_from(*last).ok()?;
            (!slots.is_empty() && *slots.end() < Self::SLOTS)
                .then(|| (slots, address.or_host_of(connection.address())))
        };
        match reply.list().and_then(|ranges| ranges.iter().map(range).collect::<Option<Vec<_>>>()) {
            Some(ranges) if ranges.is_empty() => {
                Err(Error::new(ErrorKind::Store, "the Redis cluster has no slots assigned"))
            }
            Some(ranges) => Ok(Self(ranges)),
            None => Err(unexpected("CLUSTER SLOTS")),
        }
    }

    pub(super) fn ranges(&self) -> &[(RangeInclusive<usize>, Address)] {
        &self.0
    }

    /// The owner of each slot.
    pub(crate) fn owners(&self) -> Vec<Option<&Address>> {
        let mut owners = vec![None; Self::SLOTS];
        for (slots, owner) in &self.0 {
            owners[slots.clone()].fill(Some(owner));
        }
        owners
    }
}

/// The working primaries that own no slot. One may hold keys of the first slot that it imports.
pub(super) async fn slotless_primaries(connection: &Connection) -> Result<Vec<Address>, Error> {
    let reply = question(connection, "NODES").await?;
    let slotless = |line: &str| {
        let fields: Vec<_> = line.split(' ').collect();
        let [_id, address, flags, _primary, _ping, _pong, _epoch, _link, slots @ ..] = &fields[..]
        else {
            return None;
        };
        let wanted =
            flags.split(',').all(|flag| matches!(flag, "master" | "myself" | "nofailover"))
                && slots.iter().all(|slot| slot.starts_with('['));
        let address = Address::parse(address.split('@').next()?).filter(|_| wanted)?;
        Some(address.or_host_of(connection.address()))
    };
    let nodes = reply.text().ok_or_else(|| unexpected("CLUSTER NODES"))?;
    Ok(nodes.lines().filter_map(slotless).collect())
}

async fn question(connection: &Connection, topic: &'static str) -> Result<Reply, Error> {
    match connection.request(Command::new("CLUSTER").arg(topic)).await? {
        Reply::Refused(refusal) => {
            let lasting = matches!(refusal.code(), "ERR" | "NOPERM");
            let kind = if lasting { ErrorKind::Config } else { ErrorKind::Store };
            let message = format!("Redis at {} refused CLUSTER {topic}", connection.address());
            Err(Error::with_source(kind, message, refusal))
        }
        reply => Ok(reply),
    }
}
