//! The whole protocol under the staleness checker, with faults drawn from a seed.

use std::time::Duration;

use cascache_testkit::{Checker, Op, Pause, When};
use fastrand::Rng;
use tokio::time::sleep;

use crate::fleet::{Builder, Fleet, Replica};

const SEEDS: u64 = 12;
const FAULTS: usize = 20;
const LEASE: Duration = Duration::from_millis(30);
const LATENCY: Duration = Duration::from_millis(2);

/// The calls that a fault may hold up for longer than a lease.
const STALLS: [Op; 8] = [
    Op::Renew,
    Op::Acknowledge,
    Op::Append,
    Op::Roster,
    Op::Read,
    Op::Reserve,
    Op::Write,
    Op::Invalidate,
];

fn options(builder: Builder, fleet: &Fleet, random: &mut Rng) -> Builder {
    let ttl = LEASE * random.u32(1..10);
    builder
        .clock(fleet.drifting(0.96 + 0.08 * random.f64()))
        .seed(random.u64(..))
        .ttl(ttl)
        .negative_ttl(ttl)
        .serve_stale(ttl * random.u32(..2))
        .refresh_early(ttl / 4 * random.u32(..2))
        .batch_entries(random.bool())
}

/// Harms the replica or the server. A call that it stalls is held until the pause is dropped.
fn strike(fleet: &Fleet, replica: &Replica, random: &mut Rng) -> Option<Pause> {
    let half = if random.bool() { When::Before } else { When::After };
    match random.u8(..10) {
        0 => replica.link.cut_off(true),
        1 => replica.link.drop_signals(true),
        2 => fleet.leases.lose_state(),
        3 => {
            replica.link.cut_off(true);
            fleet.leases.lose_state();
        }
        4 => _ = replica.faults.fail(Op::Any, half, 0.3),
        5 => _ = replica.faults.evict(0.2),
        6 | 7 => {
            replica.link.drop_signals(random.bool());
            return Some(replica.faults.pause(Op::Renew, When::After));
        }
        _ => return Some(replica.faults.pause(STALLS[random.usize(..STALLS.len())], half)),
    }
    None
}

fn heal(replica: &Replica, random: &mut Rng) {
    replica.link.cut_off(false);
    replica.link.drop_signals(false);
    replica.faults.heal();
    replica.faults.delay(Op::Any, LATENCY * random.u32(..2));
}

/// Runs three near caches and a replica without one, and returns them for their counts.
async fn simulate(seed: u64, leased: bool) -> Vec<Replica> {
    let (fleet, mut random) = (Fleet::seeded(seed, LEASE), Rng::with_seed(seed));
    fleet.leases.cap_log(if seed.is_multiple_of(2) { 2 } else { 1024 });
    let join = |near: bool| {
        fleet.join(leased.then(|| fleet.leases.connect()), |builder| {
            let builder = options(builder, &fleet, &mut random);
            if near { builder.near_cache(100) } else { builder }
        })
    };
    let replicas = Vec::from([true, true, true, false].map(join));
    let caches: Vec<_> = replicas.iter().map(|replica| replica.cache.clone()).collect();
    let run = Checker::new(seed).readers(4).writers(4).start_caches(&caches);

    for _ in 0..FAULTS {
        let victim = &replicas[random.usize(..replicas.len())];
        let stall = strike(&fleet, victim, &mut random);
        sleep(LEASE.mul_f64(2.0 * random.f64())).await;
        drop(stall);
        heal(victim, &mut random);
        sleep(LEASE.mul_f64(0.5 * random.f64())).await;
    }
    run.stop().await.assert_clean();
    replicas
}

#[tokio::test(start_paused = true)]
async fn leased_near_caches_are_never_stale() {
    let mut replicas = Vec::new();
    for seed in 0..SEEDS {
        replicas.extend(simulate(seed, true).await);
    }
    let total = |count: fn(&Replica) -> u64| replicas.iter().map(count).sum::<u64>();
    assert!(total(|replica| replica.stats().near_hits) > 1000);
    assert!(total(|replica| replica.stats().leases_lost) > SEEDS);
    assert!(total(|replica| replica.stats().lapsed_lease_waits) > SEEDS);
    assert!(total(|replica| replica.count("near_cache_reset") as u64) > SEEDS);
}

#[tokio::test(start_paused = true)]
async fn checked_near_caches_are_never_stale() {
    for seed in 0..SEEDS / 4 {
        let replicas = simulate(seed, false).await;
        assert!(replicas[0].stats().near_hits > 0);
    }
}
