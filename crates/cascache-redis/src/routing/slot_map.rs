//! Which primary owns which slot, as a cluster reports it.

use std::{net::IpAddr, ops::RangeInclusive};

use cascache_core::{Error, ErrorKind};

use crate::client::{Address, Command, Connection, Reply, unexpected};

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

    pub(crate) fn ranges(&self) -> &[(RangeInclusive<usize>, Address)] {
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

/// A line of `CLUSTER NODES`.
struct Member<'a> {
    /// `ip:port@bus-port`, and then `,host-name` if it has one.
    endpoints: &'a str,
    flags: Vec<&'a str>,
    owns_slots: bool,
}

/// The working primaries that own no slot. One may hold keys of the first slot that it imports.
pub(super) async fn slotless_primaries(
    connection: &Connection,
    map: &SlotMap,
) -> Result<Vec<Address>, Error> {
    slotless_among(&question(connection, "NODES").await?, map, connection.address())
}

fn slotless_among(nodes: &Reply, map: &SlotMap, origin: &Address) -> Result<Vec<Address>, Error> {
    // Unlike the slot map, this list ignores the cluster's preferred type of endpoint.
    let name = map.0.iter().map(|(_, owner)| owner.host()).find(|it| it.parse::<IpAddr>().is_err());
    let address = |member: Member<'_>| {
        let by_ip = Address::parse(member.endpoints.split('@').next()?)?;
        let host_name = member.endpoints.split(',').nth(1).filter(|it| !it.is_empty());
        let address = name.map_or(by_ip.clone(), |name| by_ip.with_host(host_name.unwrap_or(name)));
        Some(address.or_host_of(origin))
    };
    let is_working = |flag: &&str| matches!(*flag, "master" | "myself" | "nofailover");
    let slotless = |member: &Member<'_>| !member.owns_slots && member.flags.iter().all(is_working);
    Ok(members(nodes)?.filter(slotless).filter_map(address).collect())
}

/// Whether the node's cluster has any primary besides it.
pub(super) async fn has_other_primaries(connection: &Connection) -> Result<bool, Error> {
    let reply = question(connection, "NODES").await?;
    Ok(members(&reply)?.any(|it| it.flags.contains(&"master") && !it.flags.contains(&"myself")))
}

fn members(reply: &Reply) -> Result<impl Iterator<Item = Member<'_>>, Error> {
    let nodes = reply.text().ok_or_else(|| unexpected("CLUSTER NODES"))?;
    Ok(nodes.lines().filter_map(|line| {
        let fields: Vec<_> = line.split(' ').collect();
        let [_id, endpoints, flags, _primary, _ping, _pong, _epoch, _link, slots @ ..] =
            &fields[..]
        else {
            return None;
        };
        let owns_slots = slots.iter().any(|slot| !slot.starts_with('['));
        Some(Member { endpoints, flags: flags.split(',').collect(), owns_slots })
    }))
}

async fn question(connection: &Connection, topic: &'static str) -> Result<Reply, Error> {
    match connection.request(Command::new("CLUSTER").arg(topic)).await? {
        Reply::Refused(refusal) => {
            let kind = if refusal.is_lasting() { ErrorKind::Config } else { ErrorKind::Store };
            let message = format!("Redis at {} refused CLUSTER {topic}", connection.address());
            Err(Error::with_source(kind, message, refusal))
        }
        reply => Ok(reply),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slotless_primary_is_named_in_the_way_that_the_slot_map_names_the_others() {
        let nodes = "a 10.0.0.1:7001@17001,one.internal myself,master - 0 0 1 connected 0-16383\n\
                     b 10.0.0.2:7002@17002,two.internal,shard-id=b master - 0 0 2 connected [5-<-a]\n\
                     c 10.0.0.3:7003@17003,three.internal slave a 0 0 1 connected\n";
        for (owner, slotless) in [("10.0.0.1", "10.0.0.2"), ("one.internal", "two.internal")] {
            let owner = Address::new(owner, 7001);
            let map = SlotMap(vec![(0..=16383, owner.clone())]);
            let found = slotless_among(&Reply::Bytes(nodes.into()), &map, &owner).unwrap();
            assert_eq!(found, [Address::new(slotless, 7002)]);
        }
    }
}
