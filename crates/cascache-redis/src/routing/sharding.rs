//! Finds out whether an address hides several servers.
//!
//! A sharding proxy runs a script on the shard of its first key. The script's other keys then land
//! where no `DEL` reaches them, and their fences outlive every invalidation. Such a proxy may pass
//! `INFO` and `HELLO` on to a real Redis, so only its behaviour gives it away.

use cascache_core::{Error, Fence};

use crate::{
    client::{Command, Connection, Reply},
    prefix::Prefix,
};

/// Two shards go unseen only if all the keys fall on one: once in 500,000 trials.
const KEYS: usize = 20;
const TTL_MILLIS: &str = "60000";

/// Fails if the server shards. Returns `false` if it cannot tell just now, and must be tried again.
pub(super) async fn rule_out(connection: &Connection, prefix: &Prefix) -> Result<bool, Error> {
    let mut keys = Vec::with_capacity(KEYS);
    for _ in 0..KEYS {
        let random = u128::from_be_bytes(*Fence::mint()?.as_bytes());
        keys.push(prefix.scratch(format_args!("{random:032x}")));
    }
    let script = || {
        let source = include_str!("sharding.lua");
        Command::new("EVAL").arg(source).number(KEYS as u64).args(keys.iter().cloned())
    };
    if let Reply::Refused(refusal) = connection.request(script().arg(TTL_MILLIS)).await? {
        // A server that never runs such a script misplaces no key either. Any other refusal may
        // be a passing failure of one shard.
        let is_forbidden = refusal.denied().is_some() || refusal.is_unknown_command();
        return Ok(is_forbidden || refusal.is_cross_slot());
    }
    match connection.request(Command::new("DEL").args(keys.iter().cloned())).await? {
        Reply::Number(removed) if removed == KEYS as i64 => return Ok(true),
        Reply::Number(_) => {}
        _ => return Ok(false),
    }
    // The missing keys may have been evicted. One that the script still finds is proof.
    match connection.request(script()).await? {
        Reply::Number(0) => Ok(true),
        Reply::Number(_) => Err(Error::config(format!(
            "the server at {} is a proxy that shards keys, so invalidations would miss what \
             scripts have stored; connect to one Redis, or to a Redis Cluster",
            connection.address()
        ))),
        _ => Ok(false),
    }
}
