//! Random scripts under random options. [`History`](super::history::History) judges each answer.

use std::cell::Cell;

use proptest::{prelude::*, test_runner::TestRunner};

use super::{
    options::options,
    player::Player,
    script::{self, Step},
};
use crate::world::Topology;

super::on_every_topology!(no_interleaving_serves_a_stale_old_or_vetoed_value);
super::on_every_topology!(no_interleaving_of_faults_serves_a_stale_value);

fn no_interleaving_serves_a_stale_old_or_vetoed_value(topology: Topology) {
    play_all(topology, script::calm());
}

fn no_interleaving_of_faults_serves_a_stale_value(topology: Topology) {
    play_all(topology, script::stormy());
}

fn play_all(topology: Topology, scripts: impl Strategy<Value = Vec<Step>>) {
    let (mut runner, hits) = (TestRunner::new(super::seeded(400)), Cell::new(0));
    let outcome = runner.run(&(options(), scripts), |(options, script)| {
        hits.set(hits.get() + super::simulate(Player::play(topology, options, script)));
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
    // A cache that always missed would pass every other check.
    assert!(hits.get() >= runner.config().cases.into(), "only {} hits", hits.get());
}
