//! Draws random scripts with derived keys.

use proptest::{collection::vec, prelude::*, sample::select};

use super::{
    script::{DERIVED, Fault, Key, Read, Scope, Step, cache_of},
    strategies::{
        calm_step, fault_step, invalidation, read_of, read_step, release, replica, row_read, scope,
        tagged,
    },
};

/// A recipe for `key`, which reads `input` or else rows.
fn derive(key: Key, input: BoxedStrategy<Read>) -> impl Strategy<Value = Step> {
    let reads = vec((prop_oneof![3 => input, 1 => row_read()], tagged()), 1..=2);
    reads.prop_map(move |recipe| Step::Derive(key, recipe))
}

fn derived_step() -> impl Strategy<Value = Step> {
    let key = || select(DERIVED.as_flattened());
    let invalidate = |(replica, key): (usize, Key)| Step::Invalidate {
        replica,
        cache: cache_of(key),
        scope: Scope::Keys(vec![key]),
    };
    prop_oneof![
        20 => calm_step(),
        10 => read_step(read_of(&DERIVED[0])),
        10 => read_step(read_of(&DERIVED[1])),
        4 => release(),
        4 => invalidation(0, scope()),
        1 => invalidation(1, select(vec![Scope::Tag, Scope::All])),
        1 => (replica(), key()).prop_map(invalidate),
        1 => prop_oneof![
            (replica(), key()).prop_map(|(replica, key)| Step::Put { replica, key }),
            key().prop_map(Step::Toggle),
            key().prop_map(Step::Veto),
            key().prop_map(Step::EvictValue),
            select(&["^p", "^x"][..]).prop_map(Step::EvictFence),
        ],
    ]
}

/// A read at the first replica that holds no load.
fn read_now(read: Read) -> Step {
    Step::Read { replica: 0, read, tagged: false, hold: false }
}

/// Another replica invalidates a row, and has time to wait out a lease before `key` is read.
fn end_row_and_read(key: Key) -> Vec<Step> {
    let invalidate = Step::Invalidate { replica: 1, cache: 0, scope: Scope::Keys(vec!["a"]) };
    vec![invalidate, Step::Advance { millis: 180 }, read_now(Read::Get(key))]
}

/// Builds `key` from an aged row. Single steps seldom line up for that.
fn from_an_aged_row(key: Key) -> Vec<Step> {
    let build = vec![
        Step::Derive(key, vec![(Read::Loading("a"), false)]),
        read_now(Read::Loading("a")),
        Step::Advance { millis: 450 },
        read_now(Read::GetOrLoad(key)),
    ];
    [build, end_row_and_read(key)].concat()
}

/// Builds `key`, and then loses the lease on its rows.
fn past_a_lost_lease(key: Key) -> Vec<Step> {
    let cut_off = Step::Fault { replica: 0, cache: 0, fault: Fault::CutOffLeases };
    [vec![read_now(Read::GetOrLoad(key)), cut_off], end_row_and_read(key)].concat()
}

/// A script, calm or stormy, that also reads and invalidates derived keys in two caches.
pub(crate) fn scripts() -> impl Strategy<Value = Vec<Step>> {
    let recipes = (
        derive("p", row_read()),
        derive("q", read_of(&["p"])),
        derive("x", prop_oneof![row_read(), read_of(&DERIVED[0])].boxed()),
        derive("y", read_of(&["x"])),
    );
    let key = || select(DERIVED.as_flattened());
    let calm = || prop_oneof![60 => derived_step().prop_map(|it| vec![it]), 1 => key().prop_map(from_an_aged_row)];
    let stormy = prop_oneof![
        50 => calm(),
        10 => fault_step(2).prop_map(|it| vec![it]),
        1 => key().prop_map(past_a_lost_lease),
    ];
    let steps = prop_oneof![1 => vec(calm(), 1..55), 2 => vec(stormy, 1..60)];
    (recipes, steps).prop_map(|((p, q, x, y), steps)| [vec![p, q, x, y], steps.concat()].concat())
}
