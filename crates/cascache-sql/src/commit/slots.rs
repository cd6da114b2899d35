//! Which lock stands for which key, tag or namespace.

use sha2::{Digest, Sha256};

/// The number of a lock. How names map to slots is frozen: every release must agree on it.
pub type Slot = u16;

/// Keys and tags share the first slots. Namespaces have the rest to themselves, since every fill
/// probes its namespace's.
pub(crate) const NAME_SLOTS: u16 = 1024;
const NAMESPACE_SLOTS: u16 = 64;

/// The slot of a key or a tag, in any namespace: the layers of a stack share its lock.
pub(crate) fn name_slot(name: &str) -> Slot {
    hash(name) % NAME_SLOTS
}

pub(crate) fn namespace_slot(namespace: &str) -> Slot {
    NAME_SLOTS + hash(namespace) % NAMESPACE_SLOTS
}

/// PostgreSQL can compute it too.
fn hash(text: &str) -> u16 {
    let digest = Sha256::digest(text);
    u16::from_be_bytes([digest[0], digest[1]])
}
