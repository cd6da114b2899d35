//! The steps of a random interleaving.

use cascache_testkit::{Op, When};

pub(crate) const KEYS: [&str; 3] = ["a", "b", "c"];

/// The keys of the first cache and of the second that are built from others. Each may read the rows
/// in [`KEYS`], and those before it here.
pub(crate) const DERIVED: [[&str; 2]; 2] = [["p", "q"], ["x", "y"]];

/// The tag of a tagged load.
pub(crate) const TAG: &str = "tag";

pub(crate) type Key = &'static str;

/// The reads that a loader makes, and whether each is tagged.
pub(crate) type Recipe = Vec<(Read, bool)>;

/// The cache that holds `key`: 0, or 1 for the one that derives from it.
pub(crate) fn cache_of(key: &str) -> usize {
    usize::from(DERIVED[1].contains(&key))
}

/// A call, and the replica that it goes to, modulo their number.
#[derive(Clone, Debug)]
pub(crate) enum Step {
    /// Starts a read. With `hold`, loads that begin from now on wait to be released.
    Read {
        replica: usize,
        read: Read,
        tagged: bool,
        hold: bool,
    },
    /// Decides what the key's loaders read from now on.
    Derive(Key, Recipe),
    /// Ends one of the held loads.
    Release(usize, Ending),
    /// Drops one of the reads in flight.
    Cancel(usize),
    /// Snapshots the keys and reads them from the source.
    Snapshot {
        replica: usize,
        keys: Vec<Key>,
        tagged: bool,
    },
    /// Stores what one of the snapshots read.
    Store {
        snapshot: usize,
        as_batch: bool,
    },
    Invalidate {
        replica: usize,
        cache: usize,
        scope: Scope,
    },
    Put {
        replica: usize,
        key: Key,
    },
    /// Deletes the row in the source, or brings it back.
    Toggle(Key),
    /// Makes the guards reject every value of the key that has been loaded so far.
    Veto(Key),
    EvictValue(Key),
    EvictFence(&'static str),
    Advance {
        millis: u64,
    },
    Fault {
        replica: usize,
        cache: usize,
        fault: Fault,
    },
}

#[derive(Clone, Debug)]
pub(crate) enum Read {
    Get(Key),
    GetOrLoad(Key),
    Optional(Key),
    Fetch(Key),
    Loading(Key),
    GetMany(Vec<Key>),
    LoadMany(Vec<Key>),
    LoadingMany(Vec<Key>),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Ending {
    Succeed,
    Fail,
    Panic,
}

#[derive(Clone, Debug)]
pub(crate) enum Scope {
    Keys(Vec<Key>),
    Tag,
    All,
}

#[derive(Clone, Debug)]
pub(crate) enum Fault {
    /// Holds the next such call to a backend.
    Pause(Op, When),
    /// Releases one of the held calls.
    Resume(usize),
    FailNext(Op, When),
    Outage,
    CutOffLeases,
    DropSignals,
    LoseLeaseState,
    ShortenLog,
    Heal,
}

impl Read {
    pub(crate) fn keys(&self) -> &[Key] {
        use Read::*;
        match self {
            Get(key) | GetOrLoad(key) | Optional(key) | Fetch(key) | Loading(key) => {
                std::slice::from_ref(key)
            }
            GetMany(keys) | LoadMany(keys) | LoadingMany(keys) => keys,
        }
    }

    pub(crate) fn loads(&self) -> bool {
        !matches!(self, Self::Get(_) | Self::GetMany(_))
    }
}
