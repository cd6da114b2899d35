//! What leases cost an invalidation.

use std::time::Duration;

use cascache::{core::lease::MemberId, event::EventKind};
use cascache_testkit::{Op, When};
use futures_util::future::join_all;
use tokio::time::sleep;

use crate::fleet::{Fleet, LEASE, MOMENT, Replica};

/// For each wait, whom it was for and who never answered.
fn waits(writer: &Replica) -> Vec<(Vec<MemberId>, Vec<MemberId>)> {
    writer.events(|event| match event {
        EventKind::InvalidateWaited { holders, lapsed, .. } => {
            Some((holders.clone(), lapsed.clone()))
        }
        _ => None,
    })
}

#[tokio::test(start_paused = true)]
async fn healthy_holders_acknowledge_a_push_at_once() {
    let fleet = Fleet::new();
    let (near, writer) = (fleet.holder().await, fleet.writer());

    assert_eq!(writer.time_invalidate("42").await, Duration::ZERO);
    assert_eq!(waits(&writer), [(vec![near.member()], vec![])]);
    assert_eq!(writer.faults.calls(Op::Roster), 0);
}

#[tokio::test(start_paused = true)]
async fn without_pushes_an_invalidation_waits_for_the_next_renewal() {
    let fleet = Fleet::new();
    let (near, writer) = (fleet.holder().await, fleet.writer());
    near.link.drop_signals(true);
    writer.link.drop_signals(true);

    assert!(writer.time_invalidate("42").await < LEASE / 3);
    assert_eq!(waits(&writer), [(vec![near.member()], vec![])]);
}

#[tokio::test(start_paused = true)]
async fn a_dead_holder_delays_invalidations_by_at_most_one_lease_once() {
    let fleet = Fleet::new();
    let (dead, alive, writer) = (fleet.holder().await, fleet.holder().await, fleet.writer());
    dead.link.cut_off(true);

    let waited = writer.time_invalidate("42").await;
    assert!((LEASE / 2..=LEASE).contains(&waited), "{waited:?}");
    assert_eq!(writer.time_invalidate("42").await, Duration::ZERO);

    let waits = waits(&writer);
    assert_eq!((waits[0].0.len(), &waits[0].1), (2, &vec![dead.member()]));
    assert_eq!(waits[1], (vec![alive.member()], vec![]));
    let stats = writer.stats();
    assert_eq!((stats.lease_waits, stats.lapsed_lease_waits), (2, 1));
    assert_eq!(stats.lease_wait_time, waited);
}

#[tokio::test(start_paused = true)]
async fn a_poll_that_hangs_does_not_outlast_the_lease() {
    let fleet = Fleet::new();
    let (dead, writer) = (fleet.holder().await, fleet.writer());
    dead.link.cut_off(true);
    let poll = writer.faults.pause(Op::Roster, When::Before);

    assert!(writer.time_invalidate("42").await <= LEASE);
    assert!(poll.is_reached());
}

#[tokio::test(start_paused = true)]
async fn a_holder_that_leaves_is_noticed_while_others_keep_acknowledging() {
    let fleet = Fleet::new();
    let (_staying, leaving) = (fleet.holder().await, fleet.holder().await);
    let (writer, busy) = (fleet.writer(), fleet.writer());
    leaving.link.drop_signals(true);
    let invalidation = writer.invalidating("42");
    sleep(MOMENT).await;

    leaving.close().await.unwrap();
    while !invalidation.is_finished() {
        busy.invalidate("other").await.unwrap();
        sleep(MOMENT).await;
    }
    assert!(invalidation.await.unwrap() < LEASE / 10);
}

#[tokio::test(start_paused = true)]
async fn invalidations_that_arrive_during_an_append_share_the_next() {
    let fleet = Fleet::new();
    let (near, writer) = (fleet.holder().await, fleet.writer());
    let keys: Vec<String> = (0..50).map(|key| key.to_string()).collect();
    for key in &keys {
        near.load(key, "old").await;
    }
    let mut append = writer.faults.pause(Op::Append, When::After);
    let first = writer.invalidating("first");
    append.reached().await;

    let rest: Vec<_> = keys.iter().map(|key| writer.invalidating(key)).collect();
    sleep(MOMENT).await;
    near.faults.reset_calls();
    // Whoever started the append may go away.
    first.abort();
    append.release();
    assert!(join_all(rest).await.iter().all(Result::is_ok));
    assert_eq!(near.get_many(&keys).await.unwrap().missing, keys);
    // A third append, if any, is the retry of the call that was dropped.
    assert!(writer.faults.calls(Op::Append) <= 3 && near.faults.calls(Op::Renew) <= 2);
}

#[tokio::test(start_paused = true)]
async fn waiting_invalidations_share_their_polls() {
    let fleet = Fleet::new();
    let (dead, writer) = (fleet.holder().await, fleet.writer());
    dead.link.cut_off(true);

    join_all((0..100).map(|key| writer.invalidating(&key.to_string()))).await;
    assert!(writer.faults.calls(Op::Roster) < 50, "{}", writer.faults.calls(Op::Roster));
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_that_is_dropped_after_its_delete_still_reaches_the_holders() {
    let fleet = Fleet::new();
    let (near, writer) = (fleet.holder().await, fleet.writer());
    near.load("42", "old").await;
    let mut delete = writer.faults.pause(Op::Invalidate, When::After);
    let invalidation = writer.invalidating("42");

    delete.reached().await;
    invalidation.abort();
    sleep(MOMENT).await;
    assert_eq!(near.cached("42").await, None);
}

#[tokio::test(start_paused = true)]
async fn more_keys_than_fit_in_a_log_entry_drop_every_copy() {
    let fleet = Fleet::new();
    let (near, writer) = (fleet.holder().await, fleet.writer());
    let keys: Vec<String> = (0..100).map(|key| format!("{key:01000}")).collect();
    near.load(&keys[99], "old").await;
    near.load("bystander", "ada").await;

    writer.invalidate_many(&keys).await.unwrap();
    assert_eq!(near.cached(&keys[99]).await, None);
    assert_eq!(near.cached("bystander").await.unwrap(), "ada");
    assert_eq!(near.stats().near_hits, 0);
}
