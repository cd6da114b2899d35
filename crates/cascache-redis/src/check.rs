//! Tries everything that the store needs on each primary.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use bytes::Bytes;
use cascache_core::{Error, ErrorKind};
use futures_util::future::join_all;

use crate::{
    backend::Backend,
    client::{Command, Denied, Refusal, Subscription, slot_of},
    operation::Trial,
    prefix::Prefix,
    routing::{Router, SlotMap, Traffic},
};

/// Each command, and its arguments. `$key` is a scratch key, which the last of them removes.
/// What only scripts call is tried directly, since the same ACL applies.
const COMMANDS: [(&str, &[&str]); 10] = [
    ("SET", &["$key", "", "NX", "GET", "PX", "10000"]),
    ("GET", &["$key"]),
    ("MGET", &["$key"]),
    ("GETRANGE", &["$key", "0", "0"]),
    ("PEXPIRE", &["$key", "10000", "GT"]),
    ("EVAL", &["return 1", "1", "$key"]),
    // The digest of the script above.
    ("EVALSHA", &["e0e1f9fabfc9d4800c877a703b823ac0578ff8db", "1", "$key"]),
    ("SCAN", &["0", "MATCH", "", "COUNT", "1"]),
    ("UNLINK", &["$key"]),
    ("DEL", &["$key"]),
];

const LEASE_COMMANDS: [(&str, &[&str]); 8] = [
    ("EVAL", &["#!lua flags=allow-oom\nreturn 1", "1", "$key"]),
    ("TIME", &[]),
    ("PING", &[]),
    ("HSET", &["$key", "field", ""]),
    ("HMGET", &["$key", "field"]),
    ("HSTRLEN", &["$key", "field"]),
    ("HDEL", &["$key", "field"]),
    ("PUBLISH", &["$key", ""]),
];

/// How many scratch keys are hashed in search of one for each primary.
const CANDIDATES: usize = 4096;

/// What the servers refused, by command.
#[derive(Default)]
struct Refusals(BTreeMap<&'static str, Refusal>);

/// Also leaves its warning in `backend`, for the caches that are built later.
pub(crate) async fn check(backend: &Backend, leases: bool) -> Result<(), Error> {
    let prefix = &backend.plan.prefix;
    let result = try_all(backend, leases).await.and_then(|refusals| refusals.into_result(prefix));
    let is_lasting = result.as_ref().is_err_and(|error| error.kind() == ErrorKind::Config);
    backend.plan.set_restricted(is_lasting);
    result
}

/// Fails if a primary cannot be asked at all.
async fn try_all(backend: &Backend, leases: bool) -> Result<Refusals, Error> {
    let (router, prefix) = (&backend.lanes()?.router, &backend.plan.prefix);
    let keys = match router.survey().await? {
        Some((map, _)) => key_for_each_owner(&map, prefix),
        None => vec![prefix.scratch("check")],
    };
    let mut refusals = Refusals::default();
    let tries = keys.iter().map(|key| check_owner(router, key, leases));
    for refused in join_all(tries).await {
        refusals.0.extend(refused?);
    }
    Ok(refusals)
}

/// A prefix with a hash tag gives one key, for the only primary that the store uses.
fn key_for_each_owner(map: &SlotMap, prefix: &Prefix) -> Vec<Bytes> {
    let owners = map.owners();
    let count = map.ranges().iter().map(|(_, owner)| owner).collect::<BTreeSet<_>>().len();
    let mut keys = HashMap::new();
    for key in (0..CANDIDATES).map(|index| prefix.scratch(format_args!("check{index}"))) {
        if let Some(owner) = owners[usize::from(slot_of(&key))] {
            keys.entry(owner).or_insert(key);
        }
        if keys.len() == count {
            break;
        }
    }
    keys.into_values().collect()
}

async fn check_owner(
    router: &Router,
    key: &Bytes,
    leases: bool,
) -> Result<Vec<(&'static str, Refusal)>, Error> {
    let link = router.link(key, Traffic::Ordinary).await?;
    let connection = link.connection();
    let commands = LEASE_COMMANDS.iter().filter(|_| leases).chain(&COMMANDS);
    let trials: Vec<_> =
        commands.map(|&(name, arguments)| Trial { key: key.clone(), name, arguments }).collect();
    let mut answers = Vec::new();
    let outcomes = join_all(trials.iter().map(|trial| router.run_alone(trial))).await;
    for (trial, outcome) in trials.iter().zip(outcomes) {
        answers.push((trial.name, outcome?));
    }
    if connection.is_in_cluster() {
        for (name, topic) in [("CLUSTER SLOTS", "SLOTS"), ("CLUSTER NODES", "NODES")] {
            let reply = connection.request(Command::new("CLUSTER").arg(topic)).await?;
            answers.push((name, reply.into_refusal()));
        }
    }
    if router.is_clustered() {
        let asking = connection.send_asking(Command::new("CLUSTER").arg("SLOTS"));
        answers.push(("ASKING", connection.in_time(asking).await?.into_refusal()));
    }
    if leases {
        let dialer = &router.plan().dialer;
        let refusal = Subscription::refusal(dialer, connection.address(), key.clone()).await?;
        answers.push(("SUBSCRIBE", refusal));
    }
    Ok(answers.into_iter().filter_map(|(name, refusal)| Some((name, refusal?))).collect())
}

impl Refusals {
    fn into_result(self, prefix: &Prefix) -> Result<(), Error> {
        if self.0.is_empty() {
            return Ok(());
        }
        let pattern = prefix.pattern("cas:", "*");
        let mut message = "the store cannot work in full".to_owned();
        let mut rules = BTreeSet::new();
        for (name, refusal) in &self.0 {
            rules.insert(match refusal.denied() {
                Some(Denied::Command) => format!("+{}", name.to_lowercase().replace(' ', "|")),
                Some(Denied::Key) => format!("~{pattern}"),
                Some(Denied::Channel) => format!("&{pattern}"),
                None => {
                    message += &format!("; Redis refused {name} ({refusal})");
                    continue;
                }
            });
        }
        if !rules.is_empty() {
            message += "; add these rules to the Redis user's ACL: ";
            message += &Vec::from_iter(rules).join(" ");
        }
        let is_lasting = self.0.values().any(Refusal::is_lasting);
        Err(Error::new(if is_lasting { ErrorKind::Config } else { ErrorKind::Store }, message))
    }
}
