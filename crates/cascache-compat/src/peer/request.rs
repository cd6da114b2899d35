//! What a peer can be asked.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// A call on the peer's cache. The method of the same name on `Peer` says what comes back.
#[derive(Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Request {
    Get { key: String },
    GetMany { keys: Vec<String> },
    Load { key: String, tags: Vec<String>, source: Option<String> },
    LoadMany { source: BTreeMap<String, Option<String>> },
    Snapshot { key: String },
    Fill { key: String, value: String },
    Put { key: String, value: String },
    Invalidate { key: String },
    InvalidateMany { keys: Vec<String> },
    InvalidateTag { tag: String },
    Clear,
    AwaitLease,
    Counts,
}

/// The fields of `Stats` that scenarios look at.
#[derive(Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct Counts {
    pub near_hits: u64,
    pub healed: u64,
    pub lease_waits: u64,
    pub lapsed_lease_waits: u64,
}
