//! Tests of cascache-core.

mod clock;
mod decoder;
mod defaults;
mod derived;
mod errors;
mod golden;
mod keys;
mod local;
mod split;
mod stamps;

use proptest::test_runner::{Config, RngSeed};

/// Property tests repeat exactly, so a failure needs no saved case.
fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(0xCA5C), failure_persistence: None, ..Config::default() }
}
