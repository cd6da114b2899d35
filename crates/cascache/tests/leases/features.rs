//! Every way of caching works through a leased near cache.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use cascache::{ErrorKind, Origin};
use cascache_testkit::{Op, When};
use tokio::time::sleep;

use crate::fleet::{Builder, Fleet, Replica, found};

const TTL: Duration = Duration::from_secs(5);

#[tokio::test(start_paused = true)]
async fn a_leased_hit_makes_no_call() {
    let fleet = Fleet::new();
    let near = fleet.holder().await;
    near.load("loaded", "ada").await;
    near.load_tagged("tagged", "org", "bob").await;
    fleet.writer().load("read", "eve").await;
    near.cached("read").await;

    let hits = async {
        assert_eq!(near.load("loaded", "other").await, "ada");
        assert_eq!(near.load_tagged("tagged", "org", "other").await, "bob");
        assert_eq!(near.cached("read").await.unwrap(), "eve");
    };
    assert_eq!(near.calls_of(hits).await, 0);
    assert_eq!(near.stats().near_hits, 3);
}

#[tokio::test(start_paused = true)]
async fn a_replica_never_reads_its_own_old_copy() {
    let near = Fleet::new().holder().await;
    near.link.drop_signals(true);
    near.load("42", "old").await;

    assert_eq!(near.time_invalidate("42").await, Duration::ZERO);
    assert_eq!(near.load("42", "new").await, "new");
}

#[tokio::test(start_paused = true)]
async fn a_replica_whose_invalidate_failed_bypasses_its_copy_and_tells_the_others_later() {
    let fleet = Fleet::new();
    let (near, other) = (fleet.holder().await, fleet.holder().await);
    near.load("42", "old").await;
    other.load("42", "old").await;

    near.faults.fail(Op::Append, When::Before, 1.0);
    assert_eq!(near.invalidate("42").await.unwrap_err().kind(), ErrorKind::Store);
    assert_eq!(near.load("42", "new").await, "new");
    near.faults.heal();
    sleep(TTL).await;
    assert_eq!(near.stats().pending_invalidations, 0);
    assert_eq!(other.cached("42").await, None);
}

#[tokio::test(start_paused = true)]
async fn a_tag_ends_its_own_copies_and_clear_ends_them_all() {
    let fleet = Fleet::new();
    let (near, writer) = (fleet.holder().await, fleet.writer());
    near.load_tagged("42", "org:7", "ada").await;
    near.load_tagged("43", "org:8", "bob").await;

    writer.invalidate_tag("org:7").await.unwrap();
    assert_eq!(near.cached("42").await, None);
    assert_eq!(near.calls_of(async { assert!(near.cached("43").await.is_some()) }).await, 0);
    writer.clear().await.unwrap();
    assert_eq!(near.cached("43").await, None);
}

/// The values of three keys, while the source holds `value` for each.
async fn load_batch(replica: &Replica, value: &str) -> [String; 3] {
    let keys = ["a", "b", "c"];
    let rows = |keys: Vec<String>| found(keys.into_iter().map(|key| (key, value.to_owned())));
    let values = replica.get_many_or_load(&keys, rows).await.unwrap();
    keys.map(|key| values[key].clone())
}

#[tokio::test(start_paused = true)]
async fn a_batch_is_served_from_copies_and_reloads_only_what_was_invalidated() {
    for batch_entries in [false, true] {
        let fleet = Fleet::new();
        let near = fleet.holder_with(|builder| builder.batch_entries(batch_entries)).await;
        load_batch(&near, "old").await;

        let hit = async { assert_eq!(load_batch(&near, "new").await, ["old"; 3]) };
        assert_eq!(near.calls_of(hit).await, 0);
        fleet.writer().invalidate_many(&["a", "c"]).await.unwrap();
        assert_eq!(load_batch(&near, "new").await, ["new", "old", "new"]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_absence_is_copied_until_it_is_invalidated() {
    let fleet = Fleet::new();
    let near = fleet.holder_with(|builder| builder.negative_ttl(TTL)).await;
    let find = async |row: Option<&str>| {
        near.get_or_load_optional("42", || found(row.map(str::to_owned))).await.unwrap()
    };
    find(None).await;

    assert_eq!(near.calls_of(async { assert_eq!(find(Some("ada")).await, None) }).await, 0);
    fleet.writer().invalidate("42").await.unwrap();
    assert_eq!(find(Some("ada")).await.unwrap(), "ada");
}

fn forgiving(builder: Builder) -> Builder {
    builder.ttl(TTL).serve_stale(10 * TTL).stale_if_error(10 * TTL)
}

#[tokio::test(start_paused = true)]
async fn an_aged_value_is_served_during_its_refresh_until_it_is_invalidated() {
    let fleet = Fleet::new();
    let near = fleet.holder_with(forgiving).await;
    near.load("42", "old").await;
    sleep(TTL).await;

    let slow = || async {
        sleep(TTL).await;
        found("refreshed".to_owned()).await
    };
    let meanwhile = async {
        let aged = near.entry("42").fetch(|| found("unused".to_owned())).await.unwrap();
        assert_eq!((aged.value.as_str(), aged.origin), ("old", Origin::Aged));
        fleet.writer().invalidate("42").await.unwrap();
        assert_eq!(near.load("42", "new").await, "new");
    };
    tokio::join!(biased; near.get_or_load("42", slow), meanwhile).0.unwrap();
    assert_eq!(near.load("42", "new").await, "new");
}

#[tokio::test(start_paused = true)]
async fn a_failed_load_falls_back_on_an_aged_value_but_not_an_invalidated_one() {
    let fleet = Fleet::new();
    let near = fleet.holder_with(forgiving).await;
    let failing = || async { Err::<String, _>(io::Error::other("the source is down")) };
    near.load("42", "old").await;
    sleep(TTL).await;

    assert_eq!(near.get_or_load("42", failing).await.unwrap(), "old");
    fleet.writer().invalidate("42").await.unwrap();
    assert_eq!(near.get_or_load("42", failing).await.unwrap_err().kind(), ErrorKind::Load);
}

#[tokio::test(start_paused = true)]
async fn an_aged_copy_gives_way_to_another_replicas_refresh() {
    let fleet = Fleet::new();
    let (near, other) = (fleet.holder_with(forgiving).await, fleet.holder_with(forgiving).await);
    near.load("42", "old").await;
    sleep(TTL).await;

    other.load("42", "refreshed").await;
    assert_eq!(near.load("42", "unused").await, "refreshed");
}

#[tokio::test(start_paused = true)]
async fn a_guard_sees_near_hits_and_its_veto_reaches_every_copy() {
    let (fleet, accepts) = (Fleet::new(), Arc::new(AtomicBool::new(true)));
    let verdict = Arc::clone(&accepts);
    let guarded = fleet.holder_with(|it| it.read_guard(move |_, _| found(verdict.load(SeqCst))));
    let (guarded, other) = (guarded.await, fleet.holder().await);
    guarded.load("42", "old").await;
    other.load("42", "old").await;

    assert_eq!(guarded.calls_of(async { assert!(guarded.cached("42").await.is_some()) }).await, 0);
    accepts.store(false, SeqCst);
    assert_eq!(guarded.cached("42").await, None);
    assert_eq!(other.cached("42").await, None);
}

#[tokio::test(start_paused = true)]
async fn copies_are_bounded() {
    let near = Fleet::new().holder_with(|builder| builder.near_cache(10)).await;
    let keys: Vec<String> = (0..200).map(|key| key.to_string()).collect();
    for key in &keys {
        near.load(key, "value").await;
    }

    assert_eq!(near.get_many(&keys).await.unwrap().found.len(), 200);
    assert!((1..=10).contains(&near.stats().near_hits), "{:?}", near.stats());
}

#[tokio::test(start_paused = true)]
async fn what_another_replica_has_ended_is_freed_unread() {
    let fleet = Fleet::new();
    let (holder, writer) = (fleet.holder().await, fleet.writer());
    let pages = cascache::Cache::<String>::builder("page").clock(fleet.clock);
    let pages = pages.derives_from(&holder.cache).in_memory(100).unwrap();
    for (key, tag) in [("a", "ended"), ("b", "ended"), ("c", "live")] {
        let load = async || found(holder.load_tagged(key, tag, "v1").await).await;
        pages.get_or_load(key, load).await.unwrap();
    }
    writer.invalidate_tag("ended").await.unwrap();
    for cache in [&holder.cache, &pages] {
        assert!(cache.get("c").await.unwrap().is_some());
        assert_eq!(cache.stats().entries, 1);
    }
}
