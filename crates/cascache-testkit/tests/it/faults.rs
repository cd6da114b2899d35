use std::time::Duration;

use cascache_core::{Error, ErrorKind, Item, LocalVersionStore, Provider, VersionStore};
use cascache_testkit::{Faults, Faulty, MemoryProvider, Op, When};
use tokio::{task::JoinHandle, time::Instant};

const HOUR: Duration = Duration::from_secs(3600);

fn faulty(seed: u64) -> (Faults, Faulty<MemoryProvider>) {
    let faults = Faults::new(seed);
    (faults.clone(), faults.wrap(MemoryProvider::new()))
}

fn set(provider: &Faulty<MemoryProvider>, key: &'static str) -> JoinHandle<Result<bool, Error>> {
    let provider = provider.clone();
    tokio::spawn(async move { provider.set(Item::new(key, "v".into(), HOUR)).await })
}

#[tokio::test]
async fn a_lost_request_has_no_effect_but_a_lost_reply_has() {
    for (when, applied) in [(When::Before, false), (When::After, true)] {
        let (faults, provider) = faulty(1);
        faults.fail_next(Op::Set, when);
        assert_eq!(provider.get("a").await.unwrap(), None);
        assert_eq!(set(&provider, "a").await.unwrap().unwrap_err().kind(), ErrorKind::Store);
        assert_eq!(provider.inner().peek("a").is_some(), applied);
        assert!(set(&provider, "a").await.unwrap().unwrap());
    }
}

#[tokio::test]
async fn a_pause_holds_one_call_on_the_chosen_side_of_its_effect() {
    for (when, applied) in [(When::Before, false), (When::After, true)] {
        let (faults, provider) = faulty(1);
        let mut pause = faults.pause(Op::Set, when);
        let held = set(&provider, "held");
        pause.reached().await;
        set(&provider, "later").await.unwrap().unwrap();
        assert!(pause.is_reached() && !held.is_finished());
        assert_eq!(provider.inner().peek("held").is_some(), applied);
        pause.release();
        assert!(held.await.unwrap().unwrap());
    }
}

#[tokio::test]
async fn a_dropped_pause_does_not_use_up_a_call() {
    let (faults, provider) = faulty(1);
    drop(faults.pause(Op::Any, When::Before));
    let mut pause = faults.pause(Op::Any, When::Before);
    let held = set(&provider, "a");
    pause.reached().await;
    faults.fail_next(Op::Set, When::Before);
    pause.release();
    assert!(held.await.unwrap().is_err());
}

#[tokio::test]
async fn random_failures_follow_the_seed_until_they_are_healed() {
    let failures = async |seed| {
        let (faults, provider) = faulty(seed);
        faults.fail(Op::Any, When::Before, 0.5).fail(Op::Delete, When::Before, 0.0);
        let mut failed = Vec::new();
        for round in 0..200 {
            failed.extend(provider.get("a").await.err().map(|_| round));
            provider.delete("a").await.unwrap();
        }
        assert_eq!(faults.injected(), failed.len() as u64);
        faults.heal();
        provider.get("a").await.unwrap();
        failed
    };
    assert!((70..130).contains(&failures(1).await.len()));
    assert_eq!(failures(1).await, failures(1).await);
    assert_ne!(failures(1).await, failures(2).await);
}

#[tokio::test(start_paused = true)]
async fn a_delay_is_bounded_on_each_leg() {
    let (faults, provider) = faulty(1);
    faults.delay(Op::Get, HOUR);
    let start = Instant::now();
    provider.delete("a").await.unwrap();
    assert!(start.elapsed().is_zero());
    provider.get("a").await.unwrap();
    assert!(!start.elapsed().is_zero() && start.elapsed() <= 2 * HOUR);
}

#[tokio::test]
async fn an_evicted_value_or_fence_stays_gone() {
    let (faults, provider) = faulty(1);
    let fences = faults.wrap(LocalVersionStore::default());
    provider.inner().insert("a", "v");
    fences.reserve(&["a"], HOUR).await.unwrap();
    faults.evict(1.0);
    assert_eq!(provider.get("a").await.unwrap(), None);
    assert_eq!(fences.read(&["a"]).await.unwrap(), [None]);
    assert!(provider.inner().is_empty() && fences.inner().is_empty());
}

#[tokio::test]
async fn a_call_counts_once_however_many_keys_it_has() {
    let (faults, provider) = faulty(1);
    provider.get_many(&["a", "b", "c"]).await.unwrap();
    provider.delete("a").await.unwrap();
    assert_eq!([Op::Get, Op::Set, Op::Any].map(|op| faults.calls(op)), [1, 0, 2]);
    faults.reset_calls();
    assert_eq!(faults.calls(Op::Any), 0);
}
