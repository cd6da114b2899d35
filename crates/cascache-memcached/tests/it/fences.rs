//! Fences under races that the relay puts in order.

use std::time::Duration;

use cascache_core::{Error, Fence, VersionStore};
use cascache_memcached::{MemcachedBackend, MemcachedVersionStore};
use cascache_servers::Memcached;
use tokio::task::JoinHandle;

use crate::{
    HOUR, MINUTE, ask, borrowed, numbered, on, patient,
    relay::{Held, Relay},
    remaining,
};

async fn live(fences: &MemcachedVersionStore) -> Option<Fence> {
    fences.read(&["a"]).await.unwrap()[0]
}

async fn reserve(fences: &MemcachedVersionStore) -> Fence {
    fences.reserve(&["a"], MINUTE).await.unwrap()[0].fence
}

/// An extension to an hour that has read the fence and is about to rewrite it.
async fn half_done_extension(server: &Memcached) -> (Held, JoinHandle<Result<(), Error>>) {
    let relay = Relay::to(server).await;
    let (held, fences) = (relay.hold("ms"), patient([relay.address]).version_store());
    let call = tokio::spawn(async move {
        // With a pooled connection, a failure is followed by a second attempt.
        live(&fences).await;
        fences.extend(&["a"], HOUR).await
    });
    (held.await.unwrap(), call)
}

async fn finish((held, call): (Held, JoinHandle<Result<(), Error>>)) {
    held.release();
    call.await.unwrap().unwrap();
}

#[tokio::test]
async fn an_extension_that_lands_after_a_delete_creates_nothing() {
    let (fences, [server]) = on(MemcachedBackend::version_store);
    reserve(&fences).await;
    let extension = half_done_extension(&server).await;
    fences.delete(&["a"]).await.unwrap();
    finish(extension).await;
    assert_eq!(live(&fences).await, None);
}

#[tokio::test]
async fn an_extension_does_not_put_the_old_fence_over_its_successor() {
    let (fences, [server]) = on(MemcachedBackend::version_store);
    reserve(&fences).await;
    let extension = half_done_extension(&server).await;
    fences.delete(&["a"]).await.unwrap();
    let successor = reserve(&fences).await;
    finish(extension).await;
    assert_eq!(live(&fences).await, Some(successor));
    assert!(remaining(&server, "a") > 3000);
}

#[tokio::test]
async fn a_cas_token_is_not_carried_across_a_restart() {
    let (fences, [mut server]) = on(MemcachedBackend::version_store);
    reserve(&fences).await;
    let token = ask(&server, "mg a c");
    let extension = half_done_extension(&server).await;
    server.restart();
    let successor = reserve(&fences).await;
    assert_eq!(ask(&server, "mg a c"), token, "the story needs the token to repeat");
    finish(extension).await;
    assert_eq!(live(&fences).await, Some(successor));
}

#[tokio::test]
async fn a_slow_extension_does_not_undo_a_longer_one() {
    let (fences, [server]) = on(MemcachedBackend::version_store);
    reserve(&fences).await;
    let extension = half_done_extension(&server).await;
    fences.extend(&["a"], 10 * HOUR).await.unwrap();
    finish(extension).await;
    assert!(remaining(&server, "a") > 30_000);
}

#[tokio::test]
async fn an_abandoned_reservation_that_lands_late_revives_nothing() {
    let (_, [server]) = on(MemcachedBackend::version_store);
    let relay = Relay::to(&server).await;
    let (held, fences) = (relay.hold("ms"), patient([relay.address]).version_store());
    let held = tokio::select! {
        _ = reserve(&fences) => unreachable!("the request is held"),
        held = held => held.unwrap(),
    };
    let deleted = reserve(&fences).await;
    fences.delete(&["a"]).await.unwrap();
    held.release();
    while live(&fences).await.is_none() {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    assert_ne!(live(&fences).await, Some(deleted));
}

#[tokio::test]
async fn data_that_is_no_fence_counts_as_none_and_is_replaced() {
    let (fences, [server]) = on(MemcachedBackend::version_store);
    assert_eq!(ask(&server, "ms a 4\r\njunk"), "HD");
    assert_eq!(live(&fences).await, None);
    let reserved = fences.reserve(&["a"], HOUR).await.unwrap()[0];
    assert!(reserved.created);
    assert_eq!(live(&fences).await, Some(reserved.fence));
}

#[tokio::test]
async fn a_server_without_cas_is_refused_by_name() {
    let server = Memcached::start_with(&["-C"]);
    let fences = patient([server.address()]).version_store();
    reserve(&fences).await;
    let error = fences.extend(&["a"], HOUR).await.unwrap_err();
    assert!(error.to_string().contains("without -C"), "{error}");
}

#[tokio::test]
async fn a_full_server_that_may_not_evict_is_refused_by_name() {
    let server = Memcached::start_with(&["-M", "-m", "2"]);
    let fences = patient([server.address()]).version_store();
    let error = fences.reserve(&borrowed(&numbered(50_000)), HOUR).await.map(drop).unwrap_err();
    assert!(error.to_string().contains("without -M"), "{error}");
}

#[tokio::test]
async fn many_keys_share_their_round_trips() {
    let server = Memcached::start();
    let relay = Relay::to(&server).await;
    let fences = patient([relay.address.clone()]).version_store();
    let keys = numbered(256);
    fences.reserve(&borrowed(&keys), MINUTE).await.unwrap();
    fences.read(&borrowed(&keys)).await.unwrap();
    assert_eq!(relay.round_trips(), 2);
    fences.extend(&borrowed(&keys), HOUR).await.unwrap();
    assert_eq!(relay.round_trips(), 4);
    fences.extend(&borrowed(&keys), MINUTE).await.unwrap();
    fences.delete(&borrowed(&keys)).await.unwrap();
    assert_eq!((relay.round_trips(), relay.connections()), (6, 1));
}
