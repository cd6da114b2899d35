//! The steps of a random interleaving.

use cascache_testkit::{Op, When};
use proptest::{
    collection::vec,
    prelude::*,
    sample::{select, subsequence},
};

pub(crate) const KEYS: [&str; 3] = ["a", "b", "c"];

/// The tag of a tagged load.
pub(crate) const TAG: &str = "tag";

pub(crate) type Key = &'static str;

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

/// Mostly the first key, so that steps meet.
pub(crate) fn key() -> impl Strategy<Value = Key> {
    select(&["a", "a", "a", "a", "b", "c"][..])
}

pub(crate) fn keys() -> impl Strategy<Value = Vec<Key>> {
    prop_oneof![2 => Just(vec!["a", "b"]), 1 => subsequence(&KEYS[..], 1..=3).prop_shuffle()]
}

pub(crate) fn scope() -> impl Strategy<Value = Scope> {
    prop_oneof![
        4 => key().prop_map(|key| Scope::Keys(vec![key])),
        1 => keys().prop_map(Scope::Keys),
        2 => Just(Scope::Tag),
        1 => Just(Scope::All),
    ]
}

fn read() -> impl Strategy<Value = Read> {
    prop_oneof![
        key().prop_map(Read::Get),
        key().prop_map(Read::GetOrLoad),
        key().prop_map(Read::Optional),
        key().prop_map(Read::Fetch),
        key().prop_map(Read::Loading),
        keys().prop_map(Read::GetMany),
        keys().prop_map(Read::LoadMany),
        keys().prop_map(Read::LoadingMany),
    ]
}

fn fault() -> impl Strategy<Value = Fault> {
    use Op::*;
    let call = || {
        let ops = &[Any, Any, Get, Set, Delete, Read, Reserve, Extend, Renew, Append, Roster];
        (select(&ops[..]), select(&[When::Before, When::After][..]))
    };
    prop_oneof![
        8 => call().prop_map(|(op, when)| Fault::Pause(op, when)),
        6 => (0..4usize).prop_map(Fault::Resume),
        3 => call().prop_map(|(op, when)| Fault::FailNext(op, when)),
        1 => Just(Fault::Outage),
        1 => Just(Fault::CutOffLeases),
        1 => Just(Fault::DropSignals),
        1 => Just(Fault::LoseLeaseState),
        1 => Just(Fault::ShortenLog),
        2 => Just(Fault::Heal),
    ]
}

fn calm_step() -> impl Strategy<Value = Step> {
    let replica = || select(&[0, 0, 0, 1, 1, 2][..]);
    let (tagged, which) = (|| prop::bool::weighted(0.35), || 0..4usize);
    let ending =
        prop_oneof![6 => Just(Ending::Succeed), 2 => Just(Ending::Fail), 1 => Just(Ending::Panic)];
    prop_oneof![
        20 => (replica(), read(), tagged(), prop::bool::weighted(0.35))
            .prop_map(|(replica, read, tagged, hold)| Step::Read { replica, read, tagged, hold }),
        7 => (which(), ending).prop_map(|(which, ending)| Step::Release(which, ending)),
        1 => which().prop_map(Step::Cancel),
        3 => (replica(), keys(), tagged())
            .prop_map(|(replica, keys, tagged)| Step::Snapshot { replica, keys, tagged }),
        3 => (which(), any::<bool>())
            .prop_map(|(snapshot, as_batch)| Step::Store { snapshot, as_batch }),
        7 => (replica(), scope()).prop_map(|(replica, scope)| Step::Invalidate { replica, scope }),
        1 => (replica(), key()).prop_map(|(replica, key)| Step::Put { replica, key }),
        1 => key().prop_map(Step::Toggle),
        1 => key().prop_map(Step::Veto),
        1 => key().prop_map(Step::EvictValue),
        1 => select(&["^a", "^b", "#tag", "!"][..]).prop_map(Step::EvictFence),
        4 => select(&[20, 70, 150, 300, 450, 900][..]).prop_map(|millis| Step::Advance { millis }),
    ]
}

/// A script in which the backends answer at once and never fail.
pub(crate) fn calm() -> impl Strategy<Value = Vec<Step>> {
    vec(calm_step(), 1..60)
}

/// A script that also holds, fails and cuts off calls to the backends.
pub(crate) fn stormy() -> impl Strategy<Value = Vec<Step>> {
    let fault = (0..3usize, fault()).prop_map(|(replica, fault)| Step::Fault { replica, fault });
    vec(prop_oneof![3 => calm_step(), 1 => fault], 1..80)
}
