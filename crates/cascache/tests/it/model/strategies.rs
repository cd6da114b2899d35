//! Draws random scripts.

use cascache_testkit::{Op, When};
use proptest::{
    collection::vec,
    prelude::*,
    sample::{select, subsequence},
};

use super::script::{Ending, Fault, KEYS, Key, Read, Scope, Step};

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

fn read(
    key: impl Strategy<Value = Key> + 'static,
    keys: impl Strategy<Value = Vec<Key>> + 'static,
) -> BoxedStrategy<Read> {
    let one = [Read::Get, Read::GetOrLoad, Read::Optional, Read::Fetch, Read::Loading];
    let many = [Read::GetMany, Read::LoadMany, Read::LoadingMany];
    prop_oneof![
        5 => (0..one.len(), key).prop_map(move |(call, key)| one[call](key)),
        3 => (0..many.len(), keys).prop_map(move |(call, keys)| many[call](keys)),
    ]
    .boxed()
}

/// A read of `keys`, which are in one cache.
pub(crate) fn read_of(keys: &'static [Key]) -> BoxedStrategy<Read> {
    read(select(keys), subsequence(keys, 1..=keys.len()).prop_shuffle())
}

pub(crate) fn row_read() -> BoxedStrategy<Read> {
    read(key(), keys())
}

pub(crate) fn replica() -> impl Strategy<Value = usize> {
    select(&[0, 0, 0, 1, 1, 2][..])
}

pub(crate) fn tagged() -> impl Strategy<Value = bool> {
    prop::bool::weighted(0.35)
}

pub(crate) fn read_step(read: impl Strategy<Value = Read>) -> impl Strategy<Value = Step> {
    (replica(), read, tagged(), prop::bool::weighted(0.35))
        .prop_map(|(replica, read, tagged, hold)| Step::Read { replica, read, tagged, hold })
}

pub(crate) fn release() -> impl Strategy<Value = Step> {
    let ending =
        prop_oneof![6 => Just(Ending::Succeed), 2 => Just(Ending::Fail), 1 => Just(Ending::Panic)];
    (0..4usize, ending).prop_map(|(which, ending)| Step::Release(which, ending))
}

pub(crate) fn invalidation(
    cache: usize,
    scope: impl Strategy<Value = Scope>,
) -> impl Strategy<Value = Step> {
    (replica(), scope).prop_map(move |(replica, scope)| Step::Invalidate { replica, cache, scope })
}

pub(crate) fn fault_step(caches: usize) -> impl Strategy<Value = Step> {
    (0..3usize, 0..caches, fault()).prop_map(|(replica, cache, fault)| Step::Fault {
        replica,
        cache,
        fault,
    })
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

pub(crate) fn calm_step() -> impl Strategy<Value = Step> {
    let which = || 0..4usize;
    prop_oneof![
        20 => read_step(row_read()),
        7 => release(),
        1 => which().prop_map(Step::Cancel),
        3 => (replica(), keys(), tagged())
            .prop_map(|(replica, keys, tagged)| Step::Snapshot { replica, keys, tagged }),
        3 => (which(), any::<bool>())
            .prop_map(|(snapshot, as_batch)| Step::Store { snapshot, as_batch }),
        7 => invalidation(0, scope()),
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
    vec(prop_oneof![3 => calm_step(), 1 => fault_step(1)], 1..80)
}
