//! A cache outlives the runtime that first used it, and that runtime may end or merely go idle.

use cascache::Cache;
use cascache_testkit::{ManualClock, Op, When};
use tokio::{
    runtime::{Builder, Runtime},
    time::{sleep, timeout},
};

use crate::{
    fixtures::{SECOND, fill, settle},
    world::{LEASE, Topology, World},
};

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_time().start_paused(true).build().unwrap()
}

/// Runs `first` and `second` on a runtime each, twice: with the first runtime ended, and idle.
fn in_turn(
    topology: Topology,
    first: impl AsyncFn(&World, &ManualClock),
    second: impl AsyncFn(&World, &ManualClock),
) {
    for ends in [true, false] {
        let (clock, earlier) = (ManualClock::new(), runtime());
        let world = earlier.block_on(async { World::new(topology, 0, clock.clone(), |it| it) });
        earlier.block_on(first(&world, &clock));
        let _idle = (!ends).then_some(earlier);
        runtime().block_on(second(&world, &clock));
    }
}

/// Lets `leases` lease lengths pass on both clocks.
async fn pass(clock: &ManualClock, leases: u32) {
    for _ in 0..8 * leases {
        clock.advance(LEASE / 8);
        sleep(LEASE / 8).await;
    }
}

async fn is_leased(cache: &Cache<String>, world: &World) -> bool {
    fill(cache, "a", "v1").await;
    let before = world.faults[0].calls(Op::Read);
    cache.get("a").await.unwrap().is_some() && world.faults[0].calls(Op::Read) == before
}

#[test]
fn an_owed_invalidation_is_retried_where_the_cache_is_next_used() {
    let owe = async |world: &World, _: &ManualClock| {
        fill(&world.caches[0], "a", "v1").await;
        world.cut_off();
        world.caches[0].invalidate("a").await.unwrap_err();
    };
    in_turn(Topology::SharedStore, owe, async |world, _| {
        let (here, there) = world.pair();
        world.heal();
        here.get("another key").await.unwrap();
        sleep(SECOND).await;
        assert_eq!(there.get("a").await.unwrap(), None);
        assert_eq!(here.stats().pending_invalidations, 0);
    });
}

#[test]
fn a_near_cache_regains_its_lease_where_it_is_next_used() {
    let hold = async |world: &World, clock: &ManualClock| {
        pass(clock, 2).await;
        assert!(is_leased(&world.caches[0], world).await);
    };
    in_turn(Topology::LeasedNear, hold, async |world, clock| {
        let (here, there) = world.pair();
        pass(clock, 2).await;
        here.get("a").await.unwrap();
        pass(clock, 2).await;
        assert!(is_leased(here, world).await);

        // The clock stands still, so only an acknowledgement can end this wait.
        timeout(LEASE / 8, there.invalidate("a")).await.expect("no push arrives").unwrap();
        assert_eq!(here.get("a").await.unwrap(), None);
    });
}

#[test]
fn close_gives_up_a_lease_that_another_runtime_held() {
    let hold = async |_: &World, clock: &ManualClock| pass(clock, 2).await;
    in_turn(Topology::LeasedNear, hold, async |world, _| {
        for holder in &world.caches[..2] {
            timeout(SECOND, holder.close()).await.expect("close hangs").unwrap();
        }
        timeout(SECOND, world.caches[2].invalidate("a")).await.expect("a lease is held").unwrap();
    });
}

#[test]
fn an_invalidation_does_not_queue_behind_one_that_another_runtime_left_unsent() {
    let strand = async |world: &World, clock: &ManualClock| {
        pass(clock, 2).await;
        let mut append = world.faults[2].pause(Op::Append, When::Before);
        let writer = world.caches[2].clone();
        tokio::spawn(async move { writer.invalidate("a").await });
        append.reached().await;
        settle().await;
        append.release();
    };
    in_turn(Topology::LeasedNear, strand, async |world, clock| {
        let invalidate = timeout(4 * LEASE, world.caches[2].invalidate("b"));
        tokio::join!(invalidate, pass(clock, 4)).0.expect("the call hangs").unwrap();
    });
}
