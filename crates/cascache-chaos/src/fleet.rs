//! Replicas at work on one Redis, and the faults that befall them.

use std::{fs, path::Path, thread::sleep, time::Duration};

use cascache_servers::{Flow, Proxy, Redis};
use fastrand::Rng;

use crate::{
    Deployment, Fault, Note, Report,
    member::Members,
    replica::{LEASE, Role, workload::ROWS},
    site::{Site, lease_key, row_key},
};

/// Longer than a lease, and than the deadline of a command.
pub(crate) const OUTAGE: Duration = Duration::from_millis(1200);

/// Redis and its replica processes. Dropping it ends them all.
#[derive(Debug)]
pub struct Fleet {
    members: Members,
    seats: Vec<Seat>,
    site: Site,
    random: Rng,
}

/// A place in the fleet, which outlasts the process in it.
#[derive(Debug)]
struct Seat {
    role: Role,
    member: usize,
    url: String,
    /// Only a standalone server is reached through one: the others hand out their own addresses.
    proxy: Option<Proxy>,
}

impl Fleet {
    /// Starts a process of this crate's `program` for each role, and waits until all are at work.
    pub fn start(program: &Path, deployment: Deployment, roles: &[Role], seed: u64) -> Self {
        let (site, mut members) = (Site::start(deployment), Members::new(program, seed));
        let seat = |&role| {
            let proxied = deployment == Deployment::Standalone;
            let proxy = proxied.then(|| Proxy::start(site.primaries()[0].port()));
            let url = proxy.as_ref().map_or_else(|| site.url(), Proxy::url);
            Seat { role, member: members.start(role, &url), url, proxy }
        };
        let seats = roles.iter().map(seat).collect();
        let mut fleet = Self { members, seats, site, random: Rng::with_seed(!seed) };
        fleet.await_work();
        fleet
    }

    /// Injects `fault`, repairs it, and waits until every replica is at work again.
    ///
    /// # Panics
    /// If the deployment cannot suffer the fault, or the fleet does not recover.
    pub fn suffer(&mut self, fault: Fault) {
        let victim = self.victim();
        match fault {
            Fault::KillReplica => {
                let Seat { role, member, url, .. } = &mut self.seats[victim];
                self.members.process(*member).kill();
                *member = self.members.start(*role, url);
            }
            Fault::FreezeReplica => self.without(victim, |_| sleep(LEASE)),
            Fault::CutOff(flow) => {
                self.set_flow(victim, flow);
                sleep(OUTAGE);
                self.await_writes(Some(victim));
                self.set_flow(victim, Flow::Open);
            }
            Fault::LeaveBehind => self.without(victim, |fleet| {
                // Pushes that waited in its socket would let it catch up without the log.
                fleet.site.command(&["CLIENT", "KILL", "TYPE", "pubsub"]);
                fleet.await_writes(Some(victim));
                let flood = fleet.members.start(Role::Flood, &fleet.site.url());
                fleet.members.await_exit(flood);
            }),
            Fault::Flush => self.unheard_by(victim, |site| site.command(&["FLUSHALL"])),
            Fault::EvictLeases => self.unheard_by(victim, Site::evict_leases),
            Fault::FillMemory(policy) => {
                self.site.command(&["CONFIG", "SET", "maxmemory-policy", policy, "maxmemory", "1"]);
                sleep(OUTAGE);
                self.site.command(&["CONFIG", "SET", "maxmemory", "0"]);
            }
            Fault::FlushScripts => self.site.command(&["SCRIPT", "FLUSH"]),
            Fault::DropConnections => {
                for kind in ["normal", "pubsub"] {
                    self.site.command(&["CLIENT", "KILL", "TYPE", kind]);
                }
            }
            Fault::FreezeRedis => {
                let server = self.site.lease_server();
                server.freeze();
                sleep(OUTAGE);
                server.thaw();
            }
            Fault::Demote => {
                let (server, empty) = (self.site.lease_server(), Redis::start());
                server.replicate(&empty);
                sleep(OUTAGE);
                server.command(&["REPLICAOF", "NO", "ONE"]);
            }
            Fault::RestartFromSnapshot => {
                self.site.command(&["SAVE"]);
                self.await_writes(None);
                self.site.lease_server().restart();
            }
            Fault::FailOver => {
                self.site.strand_standby();
                self.await_writes(None);
                self.site.fail_over();
            }
            Fault::MigrateSlots => {
                self.site.migrate(&row_key(self.random.usize(..ROWS)));
                self.site.migrate(&lease_key());
            }
        }
        self.await_work();
    }

    /// Waits until each replica has invalidated, and then hit in the way that its role allows.
    pub fn await_work(&mut self) {
        self.await_writes(None);
        for &Seat { role, member, .. } in &self.seats {
            if role.holds_a_lease() {
                let lost = self.members.count(member, Note::LeaseLost);
                self.members.await_count(member, Note::LeaseGained, lost + 1);
            }
        }
        let near = |role: Role| role.holds_a_lease() || role == Role::Checked;
        self.await_more(None, 20, |role| if near(role) { Note::NearHit } else { Note::StoreHit });
    }

    /// Ends the replicas, and judges all that they read.
    pub fn finish(self) -> Report {
        self.members.finish()
    }

    /// A replica with a lease to lose, if there is one.
    fn victim(&mut self) -> usize {
        let leased = (0..self.seats.len()).filter(|&at| self.seats[at].role.holds_a_lease());
        self.random.choice(leased.collect::<Vec<_>>()).unwrap_or(0)
    }

    fn set_flow(&self, seat: usize, flow: Flow) {
        self.seats[seat].proxy.as_ref().expect("only a standalone server has proxies").set(flow);
    }

    /// Suspends a replica for `incident`, and until the others have invalidated behind its back.
    fn without(&mut self, seat: usize, incident: impl FnOnce(&mut Self)) {
        let member = self.seats[seat].member;
        self.members.process(member).freeze();
        incident(self);
        self.await_writes(Some(seat));
        self.members.process(member).thaw();
    }

    /// Makes Redis forget a lease while its holder cannot hear of it and, if it has a proxy to be
    /// cut off at, goes on reading.
    fn unheard_by(&mut self, seat: usize, forget: impl FnOnce(&mut Site)) {
        if self.seats[seat].proxy.is_none() {
            return self.without(seat, |fleet| forget(&mut fleet.site));
        }
        self.set_flow(seat, Flow::Closed);
        forget(&mut self.site);
        self.await_writes(Some(seat));
        self.set_flow(seat, Flow::Open);
    }

    fn await_writes(&mut self, except: Option<usize>) {
        self.await_more(except, 4, |_| Note::Write);
    }

    /// Waits until each replica has recorded its role's note `more` times from now.
    fn await_more(&mut self, except: Option<usize>, more: u64, note: impl Fn(Role) -> Note) {
        let seats = self.seats.iter().enumerate().filter(|&(at, _)| Some(at) != except);
        self.members.await_more(more, seats.map(|(_, seat)| (seat.member, note(seat.role))));
    }
}

/// Sets `processes` crowds on one cold key. No load ends before every caller has missed.
pub fn stampede(program: &Path, role: Role, processes: usize) -> Report {
    let (redis, mut members) = (Redis::start(), Members::new(program, 0));
    let crowds: Vec<_> = (0..processes).map(|_| members.start(role, &redis.url())).collect();
    crowds.iter().for_each(|&crowd| members.await_count(crowd, Note::Crowded, 1));
    fs::write(members.gate(), "").expect("cannot open the gate");
    crowds.iter().for_each(|&crowd| members.await_exit(crowd));
    members.finish()
}
