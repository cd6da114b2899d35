//! Acknowledgements that go straight to their writer.

use std::time::Duration;

use cascache::core::{
    Namespace,
    lease::{Leases, MemberId, Position},
};
use cascache_testkit::{Op, When};
use tokio::time::sleep;

use crate::fleet::{Fleet, LEASE, MOMENT};

#[tokio::test(start_paused = true)]
async fn a_copy_is_gone_by_the_time_that_its_writer_hears() {
    let fleet = Fleet::new();
    let (near, writer) = (fleet.holder().await, fleet.writer());
    near.load("42", "old").await;
    let reply = near.faults.pause(Op::Acknowledge, When::After);

    assert_eq!(writer.time_invalidate("42").await, Duration::ZERO);
    assert!(reply.is_reached());
    assert_eq!(near.cached("42").await, None);
}

#[tokio::test(start_paused = true)]
async fn an_acknowledgement_does_not_cover_an_entry_that_came_while_it_was_on_its_way() {
    let fleet = Fleet::new();
    let (near, writer) = (fleet.holder().await, fleet.writer());
    near.load("second", "old").await;
    let request = near.faults.pause(Op::Acknowledge, When::Before);
    let reply = near.faults.pause(Op::Acknowledge, When::After);
    let first = writer.invalidating("first");
    sleep(MOMENT).await;
    let second = writer.invalidating("second");
    sleep(MOMENT).await;

    request.release();
    first.await.unwrap();
    sleep(LEASE / 4).await;
    assert!(!second.is_finished());
    reply.release();
    second.await.unwrap();
    assert_eq!(near.cached("second").await, None);
}

#[tokio::test(start_paused = true)]
async fn an_acknowledgement_from_another_epoch_counts_for_nothing() {
    let (fleet, user) = (Fleet::new(), Namespace::new("user").unwrap());
    let earlier = fleet.leases.roster(&user).await.unwrap().head;
    fleet.leases.lose_state();
    let (writer, member) = (fleet.holder().await, MemberId::from_u64(7));
    fleet.leases.renew(&user, member, None).await.unwrap();
    let invalidation = writer.invalidating("42");
    sleep(MOMENT).await;

    let late = Position { sequence: 100, ..earlier };
    assert!(fleet.leases.acknowledge(&user, member, late, writer.member()).await.unwrap());
    assert_eq!(invalidation.await.unwrap(), LEASE);
}

#[tokio::test(start_paused = true)]
async fn an_acknowledgement_may_overtake_the_reply_to_a_writers_first_append() {
    let fleet = Fleet::new();
    let (_near, writer) = (fleet.holder().await, fleet.writer());
    let reply = writer.faults.pause(Op::Append, When::After);
    let invalidation = writer.invalidating("42");

    sleep(MOMENT).await;
    reply.release();
    assert_eq!(invalidation.await.unwrap(), MOMENT);
}

#[tokio::test(start_paused = true)]
async fn each_writer_is_told_once_of_all_its_entries_and_one_renewal_records_them() {
    let fleet = Fleet::new();
    let (near, writers) = (fleet.holder().await, [fleet.writer(), fleet.writer()]);
    near.faults.reset_calls();
    let busy = near.faults.pause(Op::Acknowledge, When::After);
    writers[0].invalidate("first").await.unwrap();
    let mut invalidations = Vec::new();
    for writer in writers.iter().cycle().take(4) {
        invalidations.push(writer.invalidating("42"));
        sleep(MOMENT).await;
    }

    busy.release();
    for invalidation in invalidations {
        assert!(invalidation.await.unwrap() <= 4 * MOMENT);
    }
    assert_eq!((near.faults.calls(Op::Acknowledge), near.faults.calls(Op::Renew)), (3, 0));
    sleep(LEASE / 10).await;
    assert_eq!(near.faults.calls(Op::Renew), 1);
}

#[tokio::test(start_paused = true)]
async fn a_lost_acknowledgement_is_found_by_a_poll_however_long_the_lease() {
    let lease = Duration::from_secs(3600);
    let fleet = Fleet::seeded(0, lease);
    let (near, writer) = (fleet.holder().await, fleet.writer());
    sleep(lease).await;
    writer.link.drop_signals(true);

    assert!(writer.time_invalidate("42").await <= Duration::from_millis(100));
    assert_eq!(near.faults.calls(Op::Acknowledge), 1);
}

#[tokio::test(start_paused = true)]
async fn an_acknowledgement_that_fails_is_made_up_for_by_a_renewal() {
    let fleet = Fleet::new();
    let (near, writer) = (fleet.holder().await, fleet.writer());
    near.faults.fail_next(Op::Acknowledge, When::Before);

    assert_eq!(writer.time_invalidate("42").await, Duration::ZERO);
    assert_eq!(near.stats().store_errors, 1);
}

#[tokio::test(start_paused = true)]
async fn a_holder_that_never_runs_out_of_entries_keeps_its_lease() {
    let fleet = Fleet::new();
    let (near, writer) = (fleet.holder().await, fleet.writer());
    near.faults.delay(Op::Acknowledge, 10 * MOMENT);
    for _ in 0..2 * LEASE.as_millis() {
        writer.invalidating("42");
        sleep(MOMENT).await;
    }
    assert_eq!((near.stats().leases_lost, writer.stats().lapsed_lease_waits), (0, 0));
}
