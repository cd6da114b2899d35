//! Servers that stop, stall and come back.

use std::time::Duration;

use cascache_core::{ErrorKind, Provider, VersionStore};
use cascache_memcached::MemcachedBackend;
use cascache_servers::Memcached;
use futures_util::future::join_all;

use crate::{HOUR, MINUTE, ask, borrowed, cache::cache, item, numbered, on, patient, relay::Relay};

fn holds(server: &Memcached, key: &str) -> bool {
    ask(server, &format!("mg {key}")).starts_with("HD")
}

#[tokio::test]
async fn a_stalled_server_times_out_and_its_late_reply_reaches_nobody() {
    let (values, [mut server]) = on(MemcachedBackend::provider);
    values.set_many(&[item("a", "1"), item("b", "2")]).await.unwrap();
    let hasty = MemcachedBackend::builder([server.address()]).timeout(Duration::from_secs(2));
    let values = hasty.max_connections(1).build().unwrap().provider();
    server.freeze();
    let error = values.get("a").await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Store);
    assert!(error.to_string().contains("did not answer within 2s"), "{error}");
    server.thaw();
    assert_eq!(values.get("b").await.unwrap().unwrap(), "2");
}

#[tokio::test]
async fn a_restart_loses_the_fences_and_fails_no_later_call() {
    let (fences, [mut server]) = on(MemcachedBackend::version_store);
    let old = fences.reserve(&["a"], HOUR).await.unwrap()[0].fence;
    join_all((0..4).map(|_| fences.read(&["a"]))).await;
    server.restart();
    for read in join_all((0..4).map(|_| fences.read(&["a"]))).await {
        assert_eq!(read.unwrap(), [None]);
    }
    assert_ne!(fences.reserve(&["a"], HOUR).await.unwrap()[0].fence, old);
}

#[tokio::test]
async fn a_key_never_fails_over_to_another_server() {
    let (fences, [mut down, up]) = on(MemcachedBackend::version_store);
    let keys = numbered(64);
    let keys = borrowed(&keys);
    fences.reserve(&keys, HOUR).await.unwrap();
    let (lost, kept): (Vec<&str>, Vec<&str>) = keys.iter().partition(|key| holds(&down, key));
    down.kill();

    assert!(fences.read(&kept).await.unwrap().iter().all(Option::is_some));
    assert!(fences.read(&lost[..1]).await.is_err());
    assert!(fences.reserve(&lost, HOUR).await.is_err());
    let error = fences.delete(&keys).await.unwrap_err();
    assert!(error.to_string().contains(&down.address()), "{error}");
    assert!(!keys.iter().any(|key| holds(&up, key)), "the other server's deletes still happen");
}

#[tokio::test]
async fn the_order_of_the_addresses_does_not_move_keys() {
    let (fences, servers) = on::<3, _>(MemcachedBackend::version_store);
    let keys = numbered(64);
    fences.reserve(&borrowed(&keys), HOUR).await.unwrap();
    let reversed = patient(servers.iter().rev().map(Memcached::address)).version_store();
    assert!(reversed.read(&borrowed(&keys)).await.unwrap().iter().all(Option::is_some));
}

#[tokio::test]
async fn a_burst_of_calls_stays_within_the_pool() {
    let server = Memcached::start();
    let relay = Relay::to(&server).await;
    let builder = MemcachedBackend::builder([&relay.address]).timeout(MINUTE).max_connections(3);
    let values = builder.build().unwrap().provider();
    assert!(join_all((0..100).map(|_| values.get("a"))).await.iter().all(Result::is_ok));
    assert_eq!(relay.connections(), 3);
}

#[tokio::test]
async fn a_value_in_transit_holds_up_no_invalidation() {
    let server = Memcached::start();
    let relay = Relay::to(&server).await;
    let builder = MemcachedBackend::builder([&relay.address]).max_connections(1);
    let backend = builder.timeout(Duration::from_secs(10)).build().unwrap();
    let (values, users) = (backend.provider(), cache(backend.store()));
    users.put("42", "old".into()).await.unwrap();

    let in_transit = relay.hold("ms");
    let invalidate = async {
        let in_transit = in_transit.await.unwrap();
        users.invalidate("42").await.unwrap();
        in_transit.release();
    };
    let (stored, ()) = tokio::join!(values.set(item("large", vec![7; 500_000])), invalidate);
    assert!(stored.unwrap());
    assert_eq!(users.get("42").await.unwrap(), None);
}

#[tokio::test]
async fn a_server_at_its_connection_limit_says_so() {
    let server = Memcached::start_with(&["-c", "40"]);
    let mut others = Vec::new();
    let error = loop {
        let other = patient([server.address()]).provider();
        match other.get("a").await {
            Ok(_) if others.len() < 40 => others.push(other),
            outcome => break outcome.unwrap_err(),
        }
    };
    // The server hangs up while this one is still being sent.
    let large = patient([server.address()]).provider().set(item("a", vec![7; 16 << 20])).await;
    for error in [error, large.unwrap_err()] {
        assert!(error.to_string().contains("connection limit: raise it with -c"), "{error}");
    }
    assert_eq!(others[0].get("a").await.unwrap(), None);
}
