//! The guarantee, checked over every topology and option.
//!
//! | module | what it does |
//! | --- | --- |
//! | `interleavings` | runs random scripts with loads and store calls held open |
//! | `sequential` | predicts every hit and miss of a script with no overlap |
//! | `checker` | runs concurrent readers and writers while the store evicts and fails |
//! | `nesting` | runs random graphs of nested loads, and looks for a hang |
//!
//! `PROPTEST_CASES` and `PROPTEST_RNG_SEED` widen the search.

mod caller;
mod checker;
mod derivations;
mod graph;
mod history;
mod interleavings;
mod nesting;
mod options;
mod player;
mod script;
mod sequential;
mod strategies;

use std::env;

use proptest::test_runner::{Config, RngSeed};

/// A fixed seed and `cases` cases, unless the environment asks for others.
fn seeded(cases: u32) -> Config {
    let mut config = Config { failure_persistence: None, ..Config::default() };
    if env::var_os("PROPTEST_CASES").is_none() {
        config.cases = cases;
    }
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(0xCA5C);
    }
    config
}

/// Runs `test` on one thread, with time that moves only when every task is waiting.
fn simulate<T>(test: impl Future<Output = T>) -> T {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    builder.enable_time().start_paused(true).build().unwrap().block_on(test)
}

/// One test for each topology, each calling `$test(topology)`.
macro_rules! on_every_topology {
    ($test:ident) => {
        super::on_every_topology!($test:
            in_memory InMemory,
            local_split LocalSplit,
            private_providers PrivateProviders,
            shared_store SharedStore,
            checked_near_cache CheckedNear,
            leased_near_cache LeasedNear
        );
    };
    ($test:ident: $($name:ident $topology:ident),*) => {
        mod $test {$(
            #[test]
            fn $name() {
                super::$test(crate::world::Topology::$topology);
            }
        )*}
    };
}
use on_every_topology;
