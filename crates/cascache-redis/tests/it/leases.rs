//! What is particular to leases on Redis. The conformance suite covers their contract.

use std::{sync::Arc, time::Duration};

use cascache_core::{
    ErrorKind, Store,
    lease::{MemberId, Position, Signal},
};
use cascache_servers::Redis;
use futures_util::future::join_all;
use tokio::sync::mpsc;

use crate::{
    deployments::{builder, leases},
    entries::{HOUR, namespace},
    waiting::eventually,
};

const STATE: &str = "cas:4:user~";
const MEMBER: MemberId = MemberId::from_u64(7);

#[tokio::test]
async fn lost_or_damaged_state_starts_a_new_quiet_epoch() {
    let redis = Redis::start();
    let (leases, namespace) = (leases(&redis.url(), HOUR).await, namespace());
    let damages: [&[&str]; 4] = [
        &["FLUSHALL"],
        &["SET", STATE, "text"],
        &["HSET", STATE, "state", "short"],
        &["HDEL", STATE, "members"],
    ];
    for damage in damages {
        let before = leases.renew(&namespace, MEMBER, None).await.unwrap().head;
        redis.command(damage);
        let roster = leases.append(&namespace, "entry".into()).await.unwrap();
        assert_ne!(roster.head.epoch, before.epoch);
        assert!(roster.quiet > HOUR / 2 && roster.holders.is_empty());
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn state_from_an_old_snapshot_starts_a_new_epoch() {
    let mut redis = Redis::start();
    let (leases, namespace) = (leases(&redis.url(), HOUR).await, namespace());
    let before = leases.roster(&namespace).await.unwrap().head;
    redis.command(&["SAVE"]);
    leases.renew(&namespace, MEMBER, Some(before)).await.unwrap();

    redis.restart();
    eventually("the store is back", async || leases.roster(&namespace).await.is_ok()).await;
    assert_ne!(leases.roster(&namespace).await.unwrap().head.epoch, before.epoch);
}

#[tokio::test]
async fn a_member_that_is_ahead_of_the_log_starts_a_new_epoch() {
    let redis = Redis::start();
    let (leases, namespace) = (leases(&redis.url(), HOUR).await, namespace());
    let head = leases.roster(&namespace).await.unwrap().head;
    let ahead = Position { sequence: 1, ..head };
    let renewal = leases.renew(&namespace, MEMBER, Some(ahead)).await.unwrap();
    assert!(renewal.head.epoch != head.epoch && renewal.entries.is_none());
}

#[tokio::test]
async fn a_store_with_an_old_replication_id_keeps_the_new_epoch() {
    let redis = Redis::start();
    let (old, namespace) = (leases(&redis.url(), HOUR).await, namespace());
    redis.command(&["REPLICAOF", "127.0.0.1", &redis.port().to_string()]);
    redis.command(&["REPLICAOF", "NO", "ONE"]);
    let head = leases(&redis.url(), HOUR).await.roster(&namespace).await.unwrap().head;
    eventually("the old store answers", async || old.roster(&namespace).await.is_ok()).await;
    assert_eq!(old.roster(&namespace).await.unwrap().head, head);
}

#[tokio::test]
async fn another_length_is_refused_until_the_old_leases_have_ended() {
    let redis = Redis::start();
    let long = leases(&redis.url(), HOUR).await;
    let (short, namespace) = (leases(&redis.url(), Duration::from_millis(50)).await, namespace());
    short.renew(&namespace, MEMBER, None).await.unwrap();
    eventually("the short lease is over", async || {
        long.renew(&namespace, MEMBER, None).await.is_ok()
    })
    .await;

    let error = short.append(&namespace, "entry".into()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Config);
    assert!(error.to_string().contains("50ms") && error.to_string().contains("3600s"), "{error}");
}

#[tokio::test]
async fn the_log_is_bounded_by_count_and_by_bytes() {
    let redis = Redis::start();
    let (leases, namespace) = (leases(&redis.url(), HOUR).await, namespace());
    for (appends, size, kept) in [(1100, 8, 1024), (40, 64 * 1024, 16)] {
        for _ in 0..appends {
            leases.append(&namespace, vec![0; size].into()).await.unwrap();
        }
        assert_eq!(redis.command(&["HLEN", STATE]).text(), (kept + 2).to_string());
    }
    let error = leases.append(&namespace, vec![0; 64 * 1024 + 1].into()).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::InvalidInput);
    assert_ne!(redis.command(&["PTTL", STATE]).text(), "-1", "idle state must expire");
}

#[tokio::test]
async fn a_full_member_list_refuses_only_newcomers() {
    let redis = Redis::start();
    let (leases, namespace) = (leases(&redis.url(), HOUR).await, namespace());
    let renew = |id| leases.renew(&namespace, MemberId::from_u64(id), None);
    renew(0).await.unwrap();
    let record = |id: u64| [id, 0, 1 << 52].map(u64::to_be_bytes).concat();
    let members: Vec<u8> = (0..4095).flat_map(record).collect();
    redis.try_command(&[b"HSET", STATE.as_bytes(), b"members", &members]).unwrap();

    let results = join_all([4095, 4096, 17].map(renew)).await;
    assert!(results.iter().map(Result::is_ok).eq([true, false, true]));
    assert!(results[1].as_ref().unwrap_err().to_string().contains("4096"));
    assert_eq!(leases.roster(&namespace).await.unwrap().holders.len(), 4096);
}

#[tokio::test]
async fn leases_work_at_maxmemory() {
    let redis = Redis::start_with(&["--maxmemory", "1", "--maxmemory-policy", "noeviction"]);
    let (leases, namespace) = (leases(&redis.url(), HOUR).await, namespace());
    leases.renew(&namespace, MEMBER, None).await.unwrap();
    assert_eq!(leases.append(&namespace, "entry".into()).await.unwrap().holders.len(), 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn pushes_carry_entries_and_acknowledgements_and_resume_after_a_restart() {
    let mut redis = Redis::start();
    let store = builder(&redis.url()).leases(HOUR).connect().await.unwrap();
    let (leases, watching) = (store.leases().unwrap(), store.leases().unwrap());
    let (sender, mut signals) = mpsc::unbounded_channel();
    let listener = Arc::new(move |signal| drop(sender.send(signal)));
    tokio::spawn(async move { watching.watch(&namespace(), listener).await });
    let mut next = async || tokio::time::timeout(HOUR / 60, signals.recv()).await.unwrap().unwrap();

    for _ in 0..2 {
        assert!(matches!(next().await, Signal::Changed), "it has subscribed");
        let head = leases.append(&namespace(), "entry".into()).await.unwrap().head;
        leases.renew(&namespace(), MEMBER, Some(head)).await.unwrap();
        assert!(matches!(next().await, Signal::Changed), "an epoch has begun");
        assert!(
            matches!(next().await, Signal::Appended { at, entry } if at == head && entry == "entry")
        );
        assert!(
            matches!(next().await, Signal::Acknowledged { member: MEMBER, applied } if applied == head)
        );
        redis.restart();
    }
}
