//! The races that the protocol's six rules exist for, in the order of
//! `crates/cascache-redis/README.md#leases`.

use std::sync::{Arc, OnceLock};

use cascache::{
    Cache, Hooks,
    event::{Event, EventKind},
};
use cascache_testkit::{Op, When};
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::fleet::{Fleet, LEASE, MOMENT, Replica};

/// A holder with a copy of "42", and a writer.
async fn pair(fleet: &Fleet) -> (Replica, Replica) {
    let near = fleet.holder().await;
    near.load("42", "old").await;
    (near, fleet.writer())
}

#[tokio::test(start_paused = true)]
async fn an_entry_that_was_sent_but_not_applied_is_not_acknowledged() {
    let (near, writer) = pair(&Fleet::new()).await;
    near.link.drop_signals(true);
    let mut reply = near.faults.pause(Op::Renew, When::After);
    let invalidation = writer.invalidating("42");

    reply.reached().await;
    sleep(LEASE / 4).await;
    assert!(!invalidation.is_finished());
    reply.release();
    assert!(invalidation.await.unwrap() < LEASE / 2 + MOMENT);
    assert_eq!(near.cached("42").await, None);
}

/// Reads "42" at the very moment that a lease is gained, as another thread might.
#[derive(Default)]
struct Ambush {
    cache: OnceLock<Cache<String>>,
    seen: Mutex<Vec<Option<String>>>,
}

impl Hooks for Ambush {
    fn on_event(&self, event: &Event<'_>) {
        if let (EventKind::LeaseGained { .. }, Some(cache)) = (event.kind, self.cache.get()) {
            let seen = cache.get("42").now_or_never().unwrap().unwrap();
            self.seen.lock().push(seen);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_log_is_applied_before_the_lease_is_regained() {
    let (fleet, ambush) = (Fleet::new(), Arc::new(Ambush::default()));
    let near = fleet.holder_with(|builder| builder.hooks(Arc::clone(&ambush))).await;
    ambush.cache.set(near.cache.clone()).unwrap();
    near.load("42", "old").await;

    near.link.cut_off(true);
    fleet.writer().invalidate("42").await.unwrap();
    near.link.cut_off(false);
    sleep(LEASE).await;
    assert_eq!(*ambush.seen.lock(), [None]);
}

#[tokio::test(start_paused = true)]
async fn copies_are_not_trusted_during_or_after_a_disconnect() {
    let (near, writer) = pair(&Fleet::new()).await;
    near.load("43", "old").await;

    near.link.cut_off(true);
    writer.invalidate_many(&["42", "43"]).await.unwrap();
    assert_eq!(near.cached("42").await, None);
    near.link.cut_off(false);
    sleep(LEASE).await;
    assert_eq!(near.stats().leases_gained, 2);
    assert_eq!(near.cached("43").await, None);
}

#[tokio::test(start_paused = true)]
async fn a_late_reply_does_not_lengthen_the_lease() {
    let (near, writer) = pair(&Fleet::new()).await;
    let mut reply = near.faults.pause(Op::Renew, When::After);
    reply.reached().await;
    near.link.cut_off(true);

    writer.invalidate("42").await.unwrap();
    reply.release();
    sleep(MOMENT).await;
    assert_eq!(near.cached("42").await, None);
}

#[tokio::test(start_paused = true)]
async fn a_holder_with_a_slow_clock_stops_serving_in_time() {
    let fleet = Fleet::new();
    let near = fleet.holder_with(|builder| builder.clock(fleet.drifting(0.92))).await;
    near.load("42", "old").await;

    near.link.cut_off(true);
    fleet.writer().invalidate("42").await.unwrap();
    assert_eq!(near.cached("42").await, None);
}

#[tokio::test(start_paused = true)]
async fn a_gap_in_the_log_drops_every_copy() {
    let fleet = Fleet::new();
    let (near, writer) = pair(&fleet).await;
    fleet.leases.cap_log(2);

    near.link.cut_off(true);
    for key in ["42", "a", "b"] {
        writer.invalidate(key).await.unwrap();
    }
    near.link.cut_off(false);
    sleep(LEASE).await;
    assert_eq!(near.cached("42").await, None);
    assert_eq!(near.count("near_cache_reset"), 1);
}

#[tokio::test(start_paused = true)]
async fn a_new_epoch_drops_every_copy_and_every_fill_in_flight() {
    let fleet = Fleet::new();
    let (near, writer) = pair(&fleet).await;
    writer.load("43", "old").await;
    let mut fill = near.faults.pause(Op::Read, When::After);

    let meanwhile = async {
        fill.reached().await;
        near.link.cut_off(true);
        writer.invalidate_many(&["42", "43"]).await.unwrap();
        fleet.leases.lose_state();
        near.link.cut_off(false);
        sleep(LEASE).await;
        fill.release();
    };
    tokio::join!(near.cached("43"), meanwhile);
    assert_eq!((near.cached("42").await, near.cached("43").await), (None, None));
    assert_eq!(near.count("near_cache_reset"), 1);
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_between_the_stores_reply_and_the_copy_cancels_the_copy() {
    // A read of a tagged entry ends by asking for the tag's fence.
    for op in [Op::Fences, Op::Reserve, Op::Write] {
        for scope in ["key", "tag", "namespace"] {
            let fleet = Fleet::new();
            let (near, writer) = (fleet.holder().await, fleet.writer());
            if op != Op::Write {
                writer.load_tagged("42", "org", "old").await;
            }
            let mut reply = near.faults.pause(op, When::After);

            let fill = async {
                match op {
                    Op::Fences => drop(near.cached("42").await),
                    Op::Reserve => drop(near.snapshot_version("42").await.unwrap()),
                    _ => drop(near.load_tagged("42", "org", "old").await),
                }
            };
            let meanwhile = async {
                reply.reached().await;
                match scope {
                    "key" => writer.invalidate("42").await.unwrap(),
                    "tag" => writer.invalidate_tag("org").await.unwrap(),
                    _ => writer.clear().await.unwrap(),
                }
                reply.release();
            };
            tokio::join!(fill, meanwhile);
            assert_eq!(near.cached("42").await, None, "{op:?} raced the {scope}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn copies_are_dropped_only_once_the_store_cannot_refill_them() {
    let fleet = Fleet::new();
    let (near, writer) = pair(&fleet).await;
    for writer in [writer, fleet.holder().await, near.clone()] {
        near.load("42", "old").await;
        let mut delete = writer.faults.pause(Op::Invalidate, When::Before);
        let invalidation = writer.invalidating("42");

        delete.reached().await;
        sleep(MOMENT).await;
        assert_eq!(near.cached("42").await.unwrap(), "old");
        delete.release();
        invalidation.await.unwrap();
        assert_eq!(near.cached("42").await, None);
    }
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_waits_for_the_slowest_holder() {
    let fleet = Fleet::new();
    let (quick, writer) = pair(&fleet).await;
    let slow = fleet.holder().await;
    slow.load("42", "old").await;
    slow.link.drop_signals(true);

    writer.invalidate("42").await.unwrap();
    assert_eq!((quick.cached("42").await, slow.cached("42").await), (None, None));
}

#[tokio::test(start_paused = true)]
async fn a_new_epoch_outwaits_the_leases_that_were_forgotten() {
    let fleet = Fleet::new();
    let (near, writer) = pair(&fleet).await;
    near.link.cut_off(true);
    fleet.leases.lose_state();

    let waited = writer.time_invalidate("42").await;
    assert_eq!(near.cached("42").await, None);
    assert_eq!(waited, LEASE);
    assert!(writer.time_invalidate("42").await.is_zero());
}
