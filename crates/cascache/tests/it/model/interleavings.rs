//! Random scripts under random options. [`History`](super::history::History) judges each answer.

use std::cell::RefCell;

use proptest::{prelude::*, test_runner::TestRunner};

use super::{
    derivations, history::Counts, options::options, player::Player, script::Step, strategies,
};
use crate::world::Topology;

super::on_every_topology!(no_interleaving_serves_a_stale_old_or_vetoed_value);
super::on_every_topology!(no_interleaving_of_faults_serves_a_stale_value);
super::on_every_topology!(no_interleaving_serves_a_value_built_from_a_stale_one);

fn no_interleaving_serves_a_stale_old_or_vetoed_value(topology: Topology) {
    play_all(400, Just(vec![topology]), strategies::calm());
}

fn no_interleaving_of_faults_serves_a_stale_value(topology: Topology) {
    play_all(400, Just(vec![topology]), strategies::stormy());
}

fn no_interleaving_serves_a_value_built_from_a_stale_one(topology: Topology) {
    // Pages are often kept in each process's memory, over rows in a shared store.
    let second = prop_oneof![3 => Just(topology), 1 => Just(Topology::InMemory)];
    let topologies = second.prop_map(|second| vec![topology, second]);
    let counts = play_all(120, topologies, derivations::scripts());
    println!("{topology:?}: {counts:?}");
    let [within, across] = counts.derived_hits;
    let fewest = within.min(across).min(counts.deep_hits);
    assert!(fewest * 50 >= counts.derived_reads.max(1), "too few derived hits: {counts:?}");
}

fn play_all(
    cases: u32,
    topologies: impl Strategy<Value = Vec<Topology>>,
    scripts: impl Strategy<Value = Vec<Step>>,
) -> Counts {
    let (mut runner, all) =
        (TestRunner::new(super::seeded(cases)), RefCell::new(Counts::default()));
    let outcome = runner.run(&(topologies, options(), scripts), |(topologies, options, script)| {
        let counts = super::simulate(Player::play(&topologies, options, script));
        all.borrow_mut().add(counts);
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
    let counts = all.into_inner();
    // A cache that always missed would pass every other check.
    assert!(counts.hits >= runner.config().cases.into(), "too few hits: {counts:?}");
    counts
}
