//! The frames, fences and tables that `store_entries` in `examples/record.rs` left behind.

use std::{future::ready, io, time::Duration};

use cascache::{Cache, WriteOutcome, codec::Utf8, core::Timestamp};
use cascache_compat::{
    Site,
    peer::{Backend, Setup},
};
use cascache_testkit::ManualClock;

use crate::{Release, load};

const BATCH: [&str; 3] = ["a", "b", "c"];

/// A cache of today on a release's data.
struct Restored {
    site: Site,
    fixture: String,
    clock: ManualClock,
}

impl Restored {
    /// Puts the data back as it was recorded.
    async fn cache(&self) -> Cache<String> {
        self.site.restore(&self.fixture).await;
        self.set_year(2100);
        let setup = Setup { batch_entries: true, ..self.site.setup("user") };
        setup.build(setup.builder().clock(self.clock.clone()), Utf8).await.unwrap()
    }

    fn set_year(&self, year: u64) {
        self.clock.set_wall(Timestamp::ZERO.after(Duration::from_hours((year - 1970) * 365 * 24)));
    }
}

/// Which of the recorded entries are served, each with the answer that was recorded.
async fn served(cache: &Cache<String>) -> Vec<&'static str> {
    let mut served = Vec::new();
    for (key, value) in [("single", Some("one")), ("tagged", Some("two")), ("absent", None)] {
        if let Ok(found) = cache.get_or_load_optional(key, source_is_down).await {
            assert_eq!(found.as_deref(), value);
            served.push(key);
        }
    }
    let batch = cache.get_many_or_load(&BATCH, |_| source_is_down::<Vec<_>>()).await;
    if let Ok(found) = batch {
        let recorded = [("a".into(), "three".into()), ("b".into(), "four".into())];
        assert_eq!(found, recorded.into());
        served.push("batch");
    }
    assert_eq!(cache.stats().store_errors, 0);
    served
}

fn source_is_down<T>() -> impl Future<Output = io::Result<T>> {
    ready(Err(io::ErrorKind::ConnectionRefused.into()))
}

async fn entries_are_served(restored: &Restored) {
    let cache = restored.cache().await;
    assert_eq!(served(&cache).await, ["single", "tagged", "absent", "batch"]);
    assert_eq!(cache.get("reserved").await.unwrap(), None);
    assert_eq!(cache.stats().healed, 0);
}

async fn lifetimes_are_honoured(restored: &Restored) {
    let cache = restored.cache().await;
    assert_eq!(cache.get("single").await.unwrap().unwrap(), "one");
    restored.set_year(2200);
    assert_eq!(cache.get("single").await.unwrap(), None);
    assert_eq!(served(&cache).await, ["single", "tagged"], "aged, and standing in for an error");
    restored.set_year(2300);
    assert_eq!(served(&cache).await, [""; 0]);
}

async fn invalidations_end_what_they_name(restored: &Restored) {
    let cache = restored.cache().await;
    cache.invalidate("single").await.unwrap();
    assert_eq!(served(&cache).await, ["tagged", "absent", "batch"]);
    cache.invalidate_tag("plan:é").await.unwrap();
    assert_eq!(served(&cache).await, ["absent", "batch"]);
    cache.invalidate_many(&["absent", "b"]).await.unwrap();
    assert_eq!(cache.get_many(&BATCH).await.unwrap().found.get("b"), None);
    assert_eq!(served(&cache).await, [""; 0]);
    assert_eq!(load(&cache, "absent", "inserted").await.unwrap(), "inserted");
}

async fn clear_ends_everything(restored: &Restored) {
    let cache = restored.cache().await;
    cache.clear().await.unwrap();
    assert_eq!(served(&cache).await, [""; 0]);
}

/// Had a snapshot made a fence of its own, restoring the data would take it away.
async fn a_reservation_is_a_live_fence(restored: &Restored) {
    let version = restored.cache().await.snapshot_version("reserved").await.unwrap();
    let fill = async |cache: &Cache<String>| {
        cache.set_if_version("reserved", "five".into(), version.clone()).await.unwrap()
    };
    let cache = restored.cache().await;
    assert_eq!(fill(&cache).await, WriteOutcome::Stored);
    assert_eq!(cache.get("reserved").await.unwrap().unwrap(), "five");

    let cache = restored.cache().await;
    cache.invalidate("reserved").await.unwrap();
    assert_eq!(fill(&cache).await, WriteOutcome::VersionMismatch);
}

async fn released_data_opens(backend: Backend) {
    for release in Release::all() {
        let site = Site::start(backend);
        let fixture = release.fixture(site.fixture_name());
        let restored = Restored { site, fixture, clock: ManualClock::new() };
        entries_are_served(&restored).await;
        lifetimes_are_honoured(&restored).await;
        invalidations_end_what_they_name(&restored).await;
        clear_ends_everything(&restored).await;
        a_reservation_is_a_live_fence(&restored).await;
    }
}

#[tokio::test]
async fn released_data_opens_on_redis() {
    released_data_opens(Backend::Redis).await;
}

#[tokio::test]
async fn released_data_opens_on_a_split_redis() {
    released_data_opens(Backend::SplitRedis).await;
}

#[tokio::test]
async fn released_data_opens_on_postgres() {
    released_data_opens(Backend::Postgres).await;
}

#[tokio::test]
async fn released_data_opens_on_sqlite() {
    released_data_opens(Backend::Sqlite).await;
}
