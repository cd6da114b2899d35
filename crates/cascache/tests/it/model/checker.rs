//! The staleness checker over every topology, while backends evict, lag and fail.

use std::{convert::Infallible, sync::OnceLock, time::Duration};

use cascache::{
    Cache, LoadingCache, LocalVersionStore, Split,
    codec::Utf8,
    core::{BoxError, SystemClock},
};
use cascache_testkit::{
    Checker, Faults, MemoryProvider, Op, Replica, Report, Source, TokioClock, When,
};
use proptest::{prelude::*, strategy::ValueTree, test_runner::TestRunner};
use tokio::time::sleep;

use super::options::{Options, Switch, options};
use crate::world::{CAPACITY, LEASE, Topology, World};

super::on_every_topology!(no_option_gives_a_stale_read_under_eviction_and_faults);
super::on_every_topology!(no_read_is_stale_on_parallel_threads);

const MILLISECOND: Duration = Duration::from_millis(1);

/// The guards reject about one value in ten.
fn keep(value: &str) -> bool {
    !value.bytes().map(usize::from).sum::<usize>().is_multiple_of(10)
}

fn assert_clean_and_useful(report: &Report, setting: impl std::fmt::Debug) {
    println!("{setting:?}\n  {report}");
    report.assert_clean();
    assert!(report.hits * 10 >= report.reads, "under a tenth of the reads were hits: {report}");
}

fn assert_derived_hits(report: &Report) {
    let enough = report.derived_hits > 0 && report.derived_hits * 50 >= report.derived_reads;
    assert!(enough, "under a fiftieth of the derived reads were hits: {report}");
}

fn pairs(rows: &World, pages: &World) -> Vec<(Cache<String>, Cache<String>)> {
    rows.caches.iter().cloned().zip(pages.caches.iter().cloned()).collect()
}

fn no_option_gives_a_stale_read_under_eviction_and_faults(topology: Topology) {
    let mut runner = TestRunner::new(super::seeded(12));
    for seed in 0..runner.config().cases.into() {
        let options = options().new_tree(&mut runner).unwrap().current();
        let report = super::simulate(async {
            let (clock, configure) = (TokioClock::new(), |it| options.apply(it, keep));
            let world = World::new(topology, seed, clock, configure);
            let pages = world.derived(topology, !seed, clock, configure);
            for faults in world.faults.iter().chain(&pages.faults) {
                faults.delay(Op::Any, 2 * MILLISECOND).evict(0.005);
                faults.fail(Op::Any, When::Before, 0.004).fail(Op::Any, When::After, 0.004);
            }
            // The in-memory store has no backend to fault, but evicts once it has too many keys.
            let crowded = topology == Topology::InMemory && seed % 2 == 1;
            let checker = Checker::new(seed).keys(if crowded { 2 * CAPACITY } else { 6 });
            match seed % 4 {
                0 | 1 => checker.reads(1_200).run_cache_pairs(&pairs(&world, &pages)).await,
                _ => checker.reads(1_200).run_caches(&world.caches).await,
            }
        });
        assert_clean_and_useful(&report, options);
        assert_derived_hits(&report);
    }
}

fn no_read_is_stale_on_parallel_threads(topology: Topology) {
    use Switch::*;
    let options = Options::with(&[ServeStale, RefreshEarly, NegativeTtl, BatchEntries]);
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(4).enable_time().build();
    let report = runtime.unwrap().block_on(async {
        let world = World::new(topology, 1, SystemClock::new(), |it| options.apply(it, keep));
        let pages = world.derived(topology, 2, SystemClock::new(), |it| options.apply(it, keep));
        world.faults.iter().chain(&pages.faults).for_each(|faults| _ = faults.evict(0.005));
        let checker = Checker::new(1).load_time(Duration::ZERO).reads(7_500);
        checker.run_cache_pairs(&pairs(&world, &pages)).await
    });
    assert_derived_hits(&report);
    assert_clean_and_useful(&report, topology);
    assert_eq!(report.read_errors + report.write_errors, 0, "{report}");
}

#[test]
fn no_read_is_stale_while_leases_are_cut_lost_and_outrun() {
    for seed in 0..6 {
        let report = super::simulate(async {
            let options = Options::with(&[Switch::NegativeTtl, Switch::ServeStale]);
            let clock = TokioClock::new();
            let world = World::new(Topology::LeasedNear, seed, clock, |it| options.apply(it, keep));
            let pages =
                world.derived(Topology::LeasedNear, !seed, clock, |it| options.apply(it, keep));
            for faults in world.faults.iter().chain(&pages.faults) {
                faults.delay(Op::Any, MILLISECOND);
            }
            let run =
                Checker::new(seed).keys(4).readers(2).start_cache_pairs(&pairs(&world, &pages));
            for round in seed..seed + 16 {
                // Each cache has leases of its own, so a page's may hold while its row's does not.
                let leases =
                    &[&world, &world, &pages][round as usize / 4 % 3].leases[round as usize % 3];
                match round % 4 {
                    0 => leases.cut_off(true),
                    1 => leases.drop_signals(true),
                    2 => leases.lose_state(),
                    _ => leases.cap_log(1),
                }
                sleep(LEASE * (1 + round as u32 % 5) / 2).await;
                leases.cut_off(false);
                leases.drop_signals(false);
                leases.cap_log(64);
                sleep(LEASE).await;
            }
            let report = run.stop().await;
            assert!(world.caches[0].stats().near_hits > 0 && pages.caches[0].stats().near_hits > 0);
            report
        });
        assert_clean_and_useful(&report, seed);
        assert_derived_hits(&report);
    }
}

#[test]
fn replicas_that_share_no_fences_are_found_stale() {
    let report = super::simulate(async {
        let lonely = || Cache::builder("lonely").in_memory(CAPACITY).unwrap();
        Checker::new(1).reads(500).run_caches(&[lonely(), lonely()]).await
    });
    assert!(report.stale > 0, "{report}");
}

#[test]
fn a_cache_that_does_not_declare_its_input_is_found_stale() {
    let report = super::simulate(async {
        let cache = |name| Cache::builder(name).in_memory(CAPACITY).unwrap();
        Checker::new(1).reads(500).run_cache_pairs(&[(cache("row"), cache("page"))]).await
    });
    assert!(report.stale > 0 && report.wrong == 0, "{report}");
    assert!(report.examples[0].to_string().contains("built from a value of"), "{report}");
}

/// An in-memory layer over a layer of frames, built on the first call that brings the source.
struct Layers(OnceLock<LoadingCache<String>>, Faults);

impl Replica for Layers {
    async fn read(&self, key: &str, source: &Source) -> Result<String, BoxError> {
        let top = self.0.get_or_init(|| {
            let (source, clock) = (source.clone(), TokioClock::new());
            let layer = |name| {
                let options = Options::with(&[Switch::ServeStale, Switch::RefreshEarly]);
                options.apply(Cache::builder(name).clock(clock), keep)
            };
            let fences = self.1.wrap(LocalVersionStore::default());
            let store = Split::new(self.1.wrap(MemoryProvider::new()), fences);
            let deep = layer("deep").build(store, Utf8).unwrap().with_loader(move |key: String| {
                let source = source.clone();
                async move { Ok::<_, Infallible>(Some(source.load(&key).await)) }
            });
            layer("top").in_memory(CAPACITY).unwrap().with_loader(deep)
        });
        Ok(top.get(key).await?.expect("every key has a value"))
    }

    async fn invalidate(&self, key: &str) -> Result<(), BoxError> {
        Ok(self.0.get().ok_or("nothing has been read yet")?.invalidate(key).await?)
    }
}

#[test]
fn no_read_through_a_stack_of_layers_is_stale() {
    for seed in 0..4 {
        let faults = Faults::new(seed);
        faults.delay(Op::Any, 2 * MILLISECOND).evict(0.01).fail(Op::Any, When::After, 0.01);
        let report =
            super::simulate(Checker::new(seed).keys(4).run([Layers(OnceLock::new(), faults)]));
        assert_clean_and_useful(&report, seed);
    }
}
