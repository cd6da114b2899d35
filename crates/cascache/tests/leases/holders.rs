//! Gaining, losing and giving up a lease.

use std::time::Duration;

use cascache::{ErrorKind, event::EventKind};
use cascache_testkit::{Op, When};
use tokio::time::sleep;

use crate::fleet::{Fleet, LEASE, MOMENT};

#[tokio::test(start_paused = true)]
async fn an_idle_holder_keeps_its_lease_for_four_renewals_a_length() {
    let near = Fleet::new().holder().await;

    assert_eq!(near.calls_of(sleep(10 * LEASE)).await, 40);
    assert_eq!((near.stats().leases_gained, near.stats().leases_lost), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn without_its_lease_a_holder_checks_its_hits_and_keeps_its_copies() {
    let near = Fleet::new().holder().await;
    near.load("42", "ada").await;
    let hit = async || assert_eq!(near.cached("42").await.unwrap(), "ada");

    near.link.cut_off(true);
    sleep(2 * LEASE).await;
    assert_eq!((near.calls_of(hit()).await, near.faults.calls(Op::Fences)), (1, 1));
    near.link.cut_off(false);
    sleep(LEASE).await;
    assert_eq!(near.calls_of(hit()).await, 0);

    let leases = near.events(|event| Some(event.name()).filter(|name| name.starts_with("lease")));
    assert_eq!(leases, ["lease_gained", "lease_lost", "lease_gained"]);
    let stats = near.stats();
    assert_eq!((stats.leases_gained, stats.leases_lost, stats.near_hits), (2, 1, 2));
}

#[tokio::test(start_paused = true)]
async fn a_holder_that_closes_or_is_dropped_gives_up_its_lease() {
    let fleet = Fleet::new();
    let (closed, dropped, writer) = (fleet.holder().await, fleet.holder().await, fleet.writer());

    closed.close().await.unwrap();
    drop(dropped);
    sleep(MOMENT).await;
    assert_eq!(writer.time_invalidate("42").await, Duration::ZERO);
    assert_eq!(writer.stats().lease_waits, 0);
    assert_eq!(closed.calls_of(sleep(2 * LEASE)).await, 0);
}

#[tokio::test(start_paused = true)]
async fn a_holder_that_cannot_reach_the_leases_still_closes() {
    let near = Fleet::new().holder().await;
    near.load("42", "old").await;
    near.faults.fail_next(Op::Resign, When::Before);

    near.close().await.unwrap();
    assert_eq!(near.stats().store_errors, 1);
    assert_eq!(near.load("42", "new").await, "new");
}

#[tokio::test(start_paused = true)]
async fn a_burst_of_pushes_that_overflows_the_inbox_is_read_from_the_log() {
    let fleet = Fleet::new();
    let (near, writer) = (fleet.holder().await, fleet.writer());
    let keys: Vec<String> = (0..80).map(|key| key.to_string()).collect();
    for key in &keys {
        near.load(key, "old").await;
    }
    let mut busy = near.faults.pause(Op::Renew, When::After);
    busy.reached().await;

    let mut invalidations = Vec::new();
    for key in &keys {
        invalidations.push(writer.invalidating(key));
        sleep(MOMENT).await;
    }
    busy.release();
    for invalidation in invalidations {
        assert!(invalidation.await.unwrap() <= 80 * MOMENT);
    }
    assert_eq!(near.get_many(&keys).await.unwrap().missing, keys);
    assert_eq!(near.count("near_cache_reset"), 0);
}

#[tokio::test(start_paused = true)]
async fn a_replica_with_another_lease_length_is_told_so_and_gets_no_lease() {
    let fleet = Fleet::new();
    let _holder = fleet.holder().await;
    let odd = fleet.join(Some(fleet.leases.connect().with_length(2 * LEASE)), |builder| {
        builder.near_cache(100)
    });
    sleep(MOMENT).await;

    let error = odd.invalidate("42").await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config);
    assert!(error.to_string().contains("same length"), "{error}");
    let reported = odd.events(|event| match event {
        EventKind::StoreError { error, .. } => Some(error.kind()),
        _ => None,
    });
    assert_eq!((reported, odd.stats().leases_gained), (vec![ErrorKind::Config], 0));
}

#[test]
fn a_cache_that_was_built_outside_a_runtime_takes_its_lease_on_first_use() {
    let fleet = Fleet::new();
    let near = fleet.join(Some(fleet.leases.connect()), |builder| builder.near_cache(100));

    let mut runtime = tokio::runtime::Builder::new_current_thread();
    runtime.enable_time().start_paused(true).build().unwrap().block_on(async {
        near.load("42", "ada").await;
        sleep(MOMENT).await;
        assert_eq!(near.stats().leases_gained, 1);
    });
}
