//! The keys, values and TTLs that have broken backends before.

use std::time::Duration;

use cascache_core::{Bytes, Fence};

pub(super) const HOUR: Duration = Duration::from_secs(3600);

/// More than any backend takes in one piece: Lua unpacks 8,000 arguments at most.
pub(super) const LARGE_BATCH: usize = 9_000;

/// memcached reads a TTL past 30 days as a date; the others overflow some integer or calendar.
pub(super) const LONG_TTLS: [Duration; 6] = [
    Duration::from_secs(30 * 86_400),
    Duration::from_secs(30 * 86_400 + 1),
    Duration::from_secs(1 << 31),
    Duration::from_secs(1 << 40),
    Duration::from_millis(u64::MAX),
    Duration::MAX,
];

/// Rounded down, these become zero, which many servers refuse or read as "for ever".
pub(super) const TINY_TTLS: [Duration; 2] = [Duration::from_nanos(1), Duration::from_millis(1)];

pub(super) fn fence() -> Fence {
    Fence::mint().expect("the system has random bytes")
}

/// A name that no other test has, even on a shared server.
pub(super) fn unique() -> String {
    format!("kit{:032x}", u128::from_be_bytes(*fence().as_bytes()))
}

pub(super) fn numbered(count: usize) -> Vec<String> {
    let prefix = unique();
    (0..count).map(|number| format!("{prefix}:{number}")).collect()
}

/// Keys that a protocol might read as syntax, or that a collation might merge.
pub(super) fn odd_keys() -> Vec<String> {
    let syntax =
        ["two words", "\r\nEND\r\n", "\t", "\0", "\0x", "{", "{}", "{a}b", "*", "?", "[a]"];
    let quoting = ["%", "_", "'", "\"", "\\", "';--", "$1", ":", "::", "/../", "%20", "\u{7f}"];
    let alike = ["", "a", "A", "a ", "é", "e\u{301}", "e", "ß", "ss", "ключ", "🔑", "🗝"];
    let prefix = unique();
    syntax.iter().chain(&quoting).chain(&alike).map(|odd| format!("{prefix}{odd}")).collect()
}

/// Pairs of keys, up to `longest` bytes, that differ only in their last byte.
pub(super) fn long_keys(longest: usize) -> Vec<String> {
    let mut random = fastrand::Rng::with_seed(0);
    let mut keys = Vec::new();
    for len in [249, 250, 251, 256, 3_000, longest] {
        // Random filler, because a database compresses a repetitive key into its limit.
        let mut stem = unique();
        stem.extend((stem.len()..len - 1).map(|_| random.alphanumeric()));
        keys.extend([format!("{stem}a"), format!("{stem}b")]);
    }
    keys
}

/// Values that are not text, or that look like a server's reply.
pub(super) fn odd_values() -> Vec<Bytes> {
    let replies = ["", "\0", "0", "\r\nEND\r\n", "$-1\r\n", "QUEUED", "message", "nil"];
    let binary = [(0..=u8::MAX).collect(), noise(100_000)];
    replies.into_iter().map(Bytes::from).chain(binary).collect()
}

/// Past memcached's default limit of 1 MiB.
pub(super) fn oversized() -> Bytes {
    noise(3 << 20)
}

fn noise(len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(0).fill(&mut bytes);
    bytes.into()
}

pub(super) fn borrowed(keys: &[String]) -> Vec<&str> {
    keys.iter().map(String::as_str).collect()
}
