//! The lease state that `record_leases` in `examples/record.rs` left behind.

use std::{future::ready, io, sync::Arc, time::Duration};

use cascache::{
    Cache, ErrorKind, Store,
    codec::Utf8,
    core::{Namespace, lease::Leases},
};
use cascache_compat::{
    Site,
    peer::{Backend, Setup},
};
use tokio::time::{sleep, timeout};

use crate::{Release, load};

const LEASE: Duration = Duration::from_secs(1);

async fn restored(release: &Release, fixture: &str) -> Site {
    let site = Site::start(Backend::LeasedRedis(LEASE));
    site.restore(&release.fixture(fixture)).await;
    site
}

async fn cache(setup: Setup) -> Cache<String> {
    setup.build(setup.builder(), Utf8).await.unwrap()
}

async fn leases(site: &Site) -> Arc<dyn Leases> {
    site.setup("user").redis().await.unwrap().leases().unwrap()
}

fn user() -> Namespace {
    Namespace::new("user").unwrap()
}

/// The recorded lease has long run out. This makes it last until the year 2255, and returns its
/// holder's id.
fn prolong_the_lease(site: &Site) -> u64 {
    let mut id = [0; 8];
    site.edit_lease_state("user", "members", |member| {
        id.copy_from_slice(&member[..8]);
        member[16..].copy_from_slice(&(1_u64 << 53).to_be_bytes());
    });
    u64::from_be_bytes(id)
}

async fn until(what: &str, is_so: impl AsyncFn() -> bool) {
    let poll = async {
        while !is_so().await {
            sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(Duration::from_secs(60), poll).await.expect(what);
}

/// Waits until a near cache reports that it has applied `entries` of the log.
async fn await_applied(site: &Site, entries: u64) {
    let leases = leases(site).await;
    until("the near cache catches up", async || {
        let holders = leases.roster(&user()).await.unwrap().holders;
        holders.iter().any(|holder| holder.applied == entries)
    })
    .await;
}

/// Which of `keys` the near cache has copies of. Reading copies the others too.
async fn copied<'a>(cache: &Cache<String>, keys: &[&'a str]) -> Vec<&'a str> {
    let mut copied = Vec::new();
    for &key in keys {
        let before = cache.stats().near_hits;
        assert!(cache.get(key).await.unwrap().is_some(), "{key} has left the store");
        if cache.stats().near_hits > before {
            copied.push(key);
        }
    }
    copied
}

#[tokio::test]
async fn a_writer_goes_on_with_the_log_and_waits_for_a_released_holder() {
    for release in Release::all() {
        let site = restored(&release, "leases-cleared.json").await;
        let id = prolong_the_lease(&site);
        let leases = leases(&site).await;
        let before = leases.roster(&user()).await.unwrap();
        let holders: Vec<_> =
            before.holders.iter().map(|holder| (holder.member.as_u64(), holder.applied)).collect();
        assert_eq!(holders, [(id, 3)]);
        assert_eq!((before.head.sequence, before.quiet), (3, Duration::ZERO));

        let writer = cache(site.setup("user")).await;
        writer.invalidate("a").await.unwrap();
        assert_eq!(writer.stats().lapsed_lease_waits, 1, "the holder never acknowledges");
        let after = leases.roster(&user()).await.unwrap().head;
        assert_eq!((after.epoch, after.sequence), (before.head.epoch, 4));
    }
}

#[tokio::test]
async fn a_released_lease_that_has_run_out_delays_nobody() {
    for release in Release::all() {
        let site = restored(&release, "leases-cleared.json").await;
        let writer = cache(site.setup("user")).await;
        writer.invalidate("a").await.unwrap();
        assert_eq!(writer.stats().lease_waits, 0);
    }
}

#[tokio::test]
async fn a_released_lease_keeps_out_leases_of_another_length() {
    for release in Release::all() {
        let site = restored(&release, "leases-cleared.json").await;
        prolong_the_lease(&site);
        let setup = Setup { backend: Backend::LeasedRedis(2 * LEASE), ..site.setup("user") };
        let error = cache(setup).await.invalidate("a").await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Config, "{error}");
    }
}

#[tokio::test]
async fn a_near_cache_drops_what_a_released_log_names() {
    const KEYS: [&str; 4] = ["a", "é", "tagged", "other"];
    for release in Release::all() {
        let site = restored(&release, "leases-joined.json").await;
        let near = cache(Setup { near_cache: true, ..site.setup("user") }).await;
        until("the near cache gains a lease", async || near.stats().leases_gained > 0).await;
        let source = || ready(io::Result::Ok("old".to_owned()));
        near.entry("tagged").tags(["org:7"]).get_or_load(source).await.unwrap();
        for key in KEYS {
            load(&near, key, "old").await;
        }
        assert_eq!(copied(&near, &KEYS).await, KEYS);

        // Only the log is restored, so nothing else can end a copy.
        site.restore(&release.fixture("leases-invalidated.json")).await;
        await_applied(&site, 2).await;
        assert_eq!(copied(&near, &KEYS).await, ["other"]);

        site.restore(&release.fixture("leases-cleared.json")).await;
        await_applied(&site, 3).await;
        assert_eq!(copied(&near, &KEYS).await, [""; 0]);
    }
}
