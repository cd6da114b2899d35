//! Loads wait for each other only along a true cycle of keys, and that is an error.
//!
//! No takeover can hide a deadlock here: time is paused, and a call's deadline comes long before.

use std::{sync::Arc, time::Duration};

use cascache::{CacheBuilder, Error, ErrorKind};
use cascache_testkit::{Op, TokioClock};
use fastrand::Rng;
use proptest::{
    prelude::*,
    test_runner::{Config, TestRunner},
};
use tokio::{
    task::JoinSet,
    time::{sleep, timeout},
};

use super::graph::{Graph, Service};
use crate::world::{Topology, World};

const MILLISECOND: Duration = Duration::from_millis(1);
const DEADLINE: Duration = Duration::from_secs(3600);
const TAKEOVER: Duration = DEADLINE.saturating_mul(1000);

#[test]
fn every_call_into_a_graph_without_a_cycle_gets_its_value() {
    for_each_graph(300, Graph::acyclic);
}

#[test]
fn every_call_into_a_true_cycle_fails_with_that_kind() {
    for_each_graph(100, Graph::cyclic);
}

fn for_each_graph(cases: u32, draw: fn(&mut Rng) -> Graph) {
    // A smaller seed is no simpler a case.
    let config = Config { max_shrink_iters: 0, ..super::seeded(cases) };
    let outcome = TestRunner::new(config).run(&any::<u64>(), |seed| {
        let mut random = Rng::with_seed(seed);
        super::simulate(call_into(draw(&mut random), random));
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}

/// Options for one cache. Most have a cap.
fn options(random: &mut Rng) -> impl Fn(CacheBuilder<String>) -> CacheBuilder<String> + use<> {
    let (cap, sharing, ages) = (random.usize(..4), random.u8(..6), random.u8(..4));
    move |builder| {
        let builder = builder.takeover_after(TAKEOVER);
        let builder = if cap > 0 { builder.max_concurrent_loads(cap) } else { builder };
        let builder = match sharing {
            0 => builder.share_loads(false),
            1 => builder.loads_per_key(2),
            _ => builder,
        };
        if ages == 0 { builder.ttl(8 * MILLISECOND).serve_stale(DEADLINE) } else { builder }
    }
}

async fn call_into(graph: Graph, mut random: Rng) {
    let clock = TokioClock::new();
    let topology = if random.u8(..3) == 0 { Topology::LocalSplit } else { Topology::InMemory };
    let first = World::new(topology, random.u64(..), clock, options(&mut random));
    let second = first.derived(topology, random.u64(..), clock, options(&mut random));
    for faults in first.faults.iter().chain(&second.faults) {
        faults.delay(Op::Any, 2 * MILLISECOND);
    }
    let caches = [&first.caches[0], &second.caches[0]];
    let service = Service::new(graph.clone(), caches, random.fork());

    let mut calls = JoinSet::new();
    for _ in 0..random.usize(4..=12) {
        let count = random.usize(1..=4);
        let nodes = random.choose_multiple(graph.nodes(), count);
        let patience = (random.u8(..4) == 0).then(|| random.u32(..12) * MILLISECOND);
        calls.spawn(call(Arc::clone(&service), nodes, patience));
        if random.u8(..3) == 0 {
            sleep(random.u32(..8) * MILLISECOND).await;
            let node = random.usize(graph.nodes());
            caches[graph.caches[node]].invalidate(&node.to_string()).await.unwrap();
        }
    }
    calls.join_all().await;

    // The loads of dropped callers end too, and leave nothing in the way of a later call.
    sleep(DEADLINE).await;
    assert_eq!(caches.map(|cache| cache.stats().loads_in_flight), [0, 0], "{graph:?}");
    for node in graph.nodes().filter(|&node| graph.value(node).is_some()) {
        let found = timeout(DEADLINE, service.read(vec![node])).await.expect("a call hangs");
        assert_eq!(found.unwrap().into_values().next(), graph.value(node), "{graph:?}");
    }
}

/// Reads the nodes and judges the result, unless it is dropped after `patience`.
async fn call(service: Arc<Service>, nodes: Vec<usize>, patience: Option<Duration>) {
    let graph = &service.graph;
    let Ok(result) = timeout(patience.unwrap_or(DEADLINE), service.read(nodes.clone())).await
    else {
        return assert!(patience.is_some(), "the read of {nodes:?} hangs in {graph:?}");
    };
    let result = result.as_ref().map_err(Error::kind);
    // A batch fails as a whole, so a caller that shares one can be told of another key's cycle.
    if result == Err(ErrorKind::Cycle) && graph.nodes().any(|node| graph.value(node).is_none()) {
        return;
    }
    let value = |&node: &usize| Some((node.to_string(), graph.value(node)?));
    let expected = nodes.iter().map(value).collect::<Option<_>>();
    assert_eq!(result, expected.as_ref().ok_or(ErrorKind::Cycle), "{nodes:?} in {graph:?}");
}
