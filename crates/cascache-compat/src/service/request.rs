//! What a service can be asked.

use serde::{Deserialize, Serialize};

/// A call on the service. The method of the same name on `Service` says what comes back.
#[derive(Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Request {
    Migration,
    Install,
    Verify,
    Uninstall,
    Commit(Write),
    Sync,
    Prune,
    Get(Entry),
    Load(Entry),
    Invalidate(Entry),
    TakeResets,
}

/// What a transaction does: it runs SQL, or names something by hand.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum Write {
    Sql(String),
    Key { cache: String, key: String },
    Tag { cache: String, tag: String },
    Clear { cache: String },
}

/// An entry, and how it is loaded.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// The namespace of one of the service's caches.
    pub cache: String,
    /// Its key.
    pub key: TypedKey,
    /// The tags that a load names.
    pub tags: Vec<String>,
    /// The entries that its loader loads first.
    pub inputs: Vec<Entry>,
    /// What its loader then returns.
    pub value: Option<String>,
}

/// A key of each type that has a spelling of its own.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum TypedKey {
    Text(String),
    Integer(i64),
    Uuid(u128),
    Unit,
    Pair((String, i64)),
    Nested(((String, i64), String)),
}
