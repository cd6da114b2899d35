//! A Redis database as JSON, with its values in hex.

use std::collections::BTreeMap;

use cascache_servers::{Redis, Reply};
use serde::{Deserialize, Serialize};

/// Swaps in a whole hash at once, since a near cache may be reading it.
const REPLACE_HASH: &str =
    "redis.call('DEL', KEYS[1]); return redis.call('HSET', KEYS[1], unpack(ARGV))";

#[derive(Serialize, Deserialize)]
struct Dump {
    replication_id: String,
    keys: BTreeMap<String, Value>,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Value {
    String(String),
    Hash(BTreeMap<String, String>),
}

pub(super) fn dump(redis: &Redis) -> String {
    let read = |words: &[&str]| match redis.command(words) {
        Reply::Bytes(bytes) => hex(&bytes),
        other => panic!("{words:?} gave {other:?}"),
    };
    let mut keys = BTreeMap::new();
    for key in redis.command(&["KEYS", "*"]).text().lines() {
        let value = if redis.command(&["TYPE", key]).text() == "hash" {
            let field = |name: &str| (name.to_owned(), read(&["HGET", key, name]));
            Value::Hash(redis.command(&["HKEYS", key]).text().lines().map(field).collect())
        } else {
            Value::String(read(&["GET", key]))
        };
        keys.insert(key.to_owned(), value);
    }
    let dump = Dump { replication_id: replication_id(redis), keys };
    serde_json::to_string_pretty(&dump).expect("a dump is plain data") + "\n"
}

/// Fences and epochs start with a digest of their server's replication id, and are dead on any
/// other server. That id cannot be set, so the digest is changed to this server's.
pub(super) fn restore(redis: &Redis, dump: &str) {
    let dump: Dump = serde_json::from_str(dump).expect("not a dump of Redis");
    let [theirs, ours] = [dump.replication_id, replication_id(redis)].map(|id| digest(&id));
    let bytes = |text: &str| unhex(&text.replace(&theirs, &ours));
    for (key, value) in &dump.keys {
        let words = match value {
            Value::String(text) => vec!["SET".into(), key.as_str().into(), bytes(text)],
            Value::Hash(fields) => {
                let start = ["EVAL", REPLACE_HASH, "1", key].map(Vec::from);
                let fields =
                    fields.iter().flat_map(|(name, text)| [name.as_str().into(), bytes(text)]);
                start.into_iter().chain(fields).collect()
            }
        };
        let reply = redis.try_command(&words).expect("Redis did not answer");
        assert!(!matches!(reply, Reply::Error(_)), "cannot restore {key}: {reply:?}");
        redis.command(&["EXPIRE", key, "3600"]);
    }
}

fn replication_id(redis: &Redis) -> String {
    redis.info("master_replid").expect("Redis has no replication id")
}

fn digest(replication_id: &str) -> String {
    hex(&blake3::hash(replication_id.as_bytes()).as_bytes()[..6])
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn unhex(text: &str) -> Vec<u8> {
    let byte = |at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok();
    (0..text.len()).step_by(2).map(byte).collect::<Option<_>>().expect("a value is not in hex")
}
