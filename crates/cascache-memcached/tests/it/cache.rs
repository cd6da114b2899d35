//! Whole caches on memcached.

use std::{sync::mpsc, time::Duration};

use cascache::{
    Cache, Hooks, LocalVersionStore, Split, Store, WriteOutcome,
    codec::Json,
    event::{Event, EventKind},
    quickcache::QuickCacheProvider,
};
use cascache_memcached::MemcachedBackend;
use cascache_servers::Memcached;
use cascache_testkit::{Checker, Run};

use crate::{HOUR, ask, on, patient, relay::Relay};

pub(crate) fn cache(store: impl Store) -> Cache<String> {
    Cache::builder("user").negative_ttl(HOUR).build(store, Json).unwrap()
}

/// Three replicas, each with connections of its own.
fn replicas<S: Store>(
    servers: &[Memcached],
    store: fn(&MemcachedBackend) -> S,
) -> [Cache<String>; 3] {
    [(); 3].map(|()| cache(store(&patient(servers.iter().map(Memcached::address)))))
}

async fn until_more_hits(run: &Run) {
    let goal = run.report().hits + 100;
    let reached = async {
        while run.report().hits < goal {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    let reached = tokio::time::timeout(Duration::from_secs(90), reached).await;
    assert!(reached.is_ok(), "hits did not resume: {}", run.report());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn replicas_serve_nothing_stale() {
    let servers = [Memcached::start(), Memcached::start()];
    let report = Checker::new(1).run_caches(&replicas(&servers, MemcachedBackend::store)).await;
    report.assert_clean();
    assert_eq!(report.first_error, None);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn private_values_under_shared_fences_are_never_stale() {
    let servers = [Memcached::start()];
    let replicas = replicas(&servers, |memcached| {
        Split::new(QuickCacheProvider::new(1000), memcached.version_store())
    });
    Checker::new(2).run_caches(&replicas).await.assert_clean();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn restarts_and_flushes_under_load_make_nothing_stale() {
    let mut servers = [Memcached::start(), Memcached::start()];
    let run = Checker::new(3).start_caches(&replicas(&servers, MemcachedBackend::store));
    for server in &mut servers {
        until_more_hits(&run).await;
        server.restart();
        until_more_hits(&run).await;
        assert_eq!(ask(server, "flush_all"), "OK");
    }
    until_more_hits(&run).await;
    run.stop().await.assert_clean();
}

#[tokio::test]
async fn a_delete_that_the_server_missed_is_retried_and_its_key_bypassed_meanwhile() {
    let (store, [server]) = on(MemcachedBackend::store);
    let other = cache(store);
    other.put("42", "old".into()).await.unwrap();
    let relay = Relay::to(&server).await;
    let users = cache(patient([relay.address.clone()]).store());

    let delete = relay.hold("md");
    let lose_it = async {
        let delete = delete.await.unwrap();
        let retry = relay.hold("md");
        drop(delete);
        retry.await.unwrap()
    };
    let (invalidated, retry) = tokio::join!(users.invalidate("42"), lose_it);
    assert!(invalidated.is_err());
    assert_eq!(other.get("42").await.unwrap().unwrap(), "old", "the server still has it");
    assert_eq!(users.get("42").await.unwrap(), None);

    retry.release();
    users.close().await.unwrap();
    assert_eq!(other.get("42").await.unwrap(), None);
}

#[tokio::test]
async fn a_namespace_that_pushes_a_key_past_250_bytes_still_works() {
    let (store, [_server]) = on(MemcachedBackend::store);
    let users = Cache::<u32>::builder("n".repeat(100)).build(store, Json).unwrap();
    let key = "k".repeat(200);
    users.put(&key, 1).await.unwrap();
    assert_eq!(users.get(&key).await.unwrap(), Some(1));
    users.invalidate(&key).await.unwrap();
    assert_eq!(users.get(&key).await.unwrap(), None);
}

#[tokio::test]
async fn thirty_days_and_a_grace_period_still_cache() {
    let (store, [_server]) = on(MemcachedBackend::store);
    let users = Cache::<u32>::builder("user").ttl(30 * 24 * HOUR).serve_stale(HOUR);
    let users = users.build(store, Json).unwrap();
    users.put("42", 1).await.unwrap();
    assert_eq!(users.get("42").await.unwrap(), Some(1));
}

#[tokio::test]
async fn an_oversized_write_is_rejected_and_the_next_read_misses() {
    let (store, [_server]) = on(MemcachedBackend::store);
    let users = cache(store);
    users.put("42", "old".into()).await.unwrap();
    let version = users.snapshot_version("42").await.unwrap();
    let outcome = users.set_if_version("42", "x".repeat(1 << 20), version).await.unwrap();
    assert_eq!(outcome, WriteOutcome::Rejected);
    assert_eq!(users.get("42").await.unwrap(), None);
}

struct Warnings(mpsc::Sender<&'static str>);

impl Hooks for Warnings {
    fn on_event(&self, event: &Event<'_>) {
        if let EventKind::Warning { message } = event.kind {
            self.0.send(message).unwrap();
        }
    }
}

fn warnings(store: impl Store) -> Vec<&'static str> {
    let (sender, warnings) = mpsc::channel();
    Cache::<u32>::builder("user").hooks(Warnings(sender)).build(store, Json).unwrap();
    warnings.try_iter().collect()
}

#[tokio::test]
async fn shared_values_under_local_fences_raise_a_warning_that_names_the_cure() {
    let (memcached, [_server]) = on(MemcachedBackend::clone);
    assert_eq!(warnings(memcached.store()), [""; 0]);
    let raised = warnings(Split::new(memcached.provider(), LocalVersionStore::default()));
    assert!(matches!(raised[..], [only] if only.contains("a shared VersionStore")), "{raised:?}");
}

#[tokio::test]
async fn a_page_extends_the_fence_of_its_user_and_ends_with_it() {
    let (store, [server]) = on(MemcachedBackend::store);
    let users = cache(store.clone());
    let pages = Cache::builder("page").ttl(HOUR * 24).derives_from(&users);
    let pages: Cache<Option<String>> = pages.build(store, Json).unwrap();
    users.put("7", "Ada".into()).await.unwrap();
    pages.get_or_load("7", || users.get("7")).await.unwrap();
    assert_eq!(pages.get("7").await.unwrap(), Some(Some("Ada".into())));
    assert!(crate::remaining(&server, "cas:4:user^7") > 23 * 3600);

    cache(patient([server.address()]).store()).invalidate("7").await.unwrap();
    assert_eq!(pages.get("7").await.unwrap(), None);
}
