//! The controls of the in-memory leases.

use std::{
    sync::{Arc, mpsc},
    time::Duration,
};

use cascache_core::{
    ErrorKind, Namespace,
    lease::{Leases, MemberId, Position, Signal},
};
use cascache_testkit::{ManualClock, MemoryLeases};
use futures_util::future::poll_immediate;

const LENGTH: Duration = Duration::from_secs(1);
const MEMBER: MemberId = MemberId::from_u64(1);

/// Leases past their quiet time, with one member at the start of the log.
async fn settled() -> (MemoryLeases, Namespace, Position, ManualClock) {
    let (clock, users) = (ManualClock::new(), Namespace::new("user").unwrap());
    let leases = MemoryLeases::new(LENGTH).with_clock(clock.clone());
    leases.roster(&users).await.unwrap();
    clock.advance(LENGTH);
    let start = leases.renew(&users, MEMBER, None).await.unwrap().head;
    (leases, users, start, clock)
}

#[tokio::test]
async fn lost_state_starts_a_quiet_new_epoch() {
    let (leases, users, start, _) = settled().await;
    assert!(leases.roster(&users).await.unwrap().quiet.is_zero());
    leases.lose_state();
    let roster = leases.roster(&users).await.unwrap();
    assert_ne!(roster.head.epoch, start.epoch);
    assert_eq!((roster.quiet, roster.holders.len()), (LENGTH, 0));
}

#[tokio::test]
async fn a_member_ahead_of_the_log_starts_a_new_epoch() {
    let (leases, users, start, _) = settled().await;
    let renewal = leases.renew(&users, MEMBER, Some(Position { sequence: 1, ..start })).await;
    assert_ne!(renewal.unwrap().head.epoch, start.epoch);
}

#[tokio::test]
async fn a_capped_log_leaves_a_slow_member_behind() {
    let (leases, users, start, _) = settled().await;
    leases.cap_log(1);
    let first = leases.append(&users, "a".into()).await.unwrap().head;
    leases.append(&users, "b".into()).await.unwrap();
    let entries = async |at| leases.renew(&users, MEMBER, Some(at)).await.unwrap().entries;
    assert_eq!(entries(start).await, None);
    assert_eq!(entries(first).await, Some(vec!["b".into()]));
}

#[tokio::test]
async fn signals_reach_a_connection_only_while_it_hears() {
    let (writer, users, ..) = settled().await;
    let (reader, (tell, heard)) = (writer.connect(), mpsc::channel());
    let mut watch = reader.watch(&users, Arc::new(move |signal| tell.send(signal).unwrap()));
    assert!(poll_immediate(&mut watch).await.is_none());
    let is_heard = async || {
        writer.append(&users, "a".into()).await.unwrap();
        matches!(heard.try_recv(), Ok(Signal::Appended { .. }))
    };

    assert!(is_heard().await);
    reader.drop_signals(true);
    assert!(!is_heard().await && reader.roster(&users).await.is_ok());
    reader.drop_signals(false);
    reader.cut_off(true);
    assert!(!is_heard().await && reader.roster(&users).await.is_err());
    reader.cut_off(false);
    assert!(is_heard().await);
    drop(watch);
    assert!(!is_heard().await);
}

#[tokio::test]
async fn another_length_is_refused_while_leases_run() {
    let (leases, users, _, clock) = settled().await;
    let other = leases.connect().with_length(2 * LENGTH);
    assert_eq!(other.roster(&users).await.unwrap_err().kind(), ErrorKind::Config);
    clock.advance(LENGTH);
    assert!(other.roster(&users).await.is_ok());
}
