//! Trouble in the caller's process, or with one value, that must not fail other calls.

use std::{pin::pin, thread, time::Duration};

use cascache_core::{Store, WriteOutcome};
use cascache_servers::{Flow, Proxy, Redis};
use futures_util::poll;

use crate::{
    deployments::{IMPATIENT, builder, connect, impatient},
    entries::{HOUR, fence, key, namespace, reserve, sized_write, write},
    merging::burst,
    waiting::eventually,
};

const LARGE: usize = 30_000_000;

/// Less than the large value, and more than all the small calls together.
const ALLOWANCE: usize = 1_000_000;

/// Runs `small` while the proxy holds `large` up, and then lets `large` finish.
async fn overtake<T>(proxy: &Proxy, large: impl Future<Output = T>, small: impl Future) -> T {
    proxy.hold_after(Some(ALLOWANCE));
    let mut large = pin!(large);
    let small = async {
        eventually("the large value is on its way", async || proxy.is_holding()).await;
        small.await;
    };
    tokio::select! {
        biased;
        _ = &mut large => panic!("the small calls waited for the large value"),
        () = small => proxy.hold_after(None),
    }
    large.await
}

#[tokio::test]
async fn no_small_call_waits_behind_a_large_write() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let (store, large, small) = (connect(&proxy.url()).await, key("large"), [key("small")]);
    let large = [sized_write(&large, reserve(&store, &large).await, LARGE)];

    let small = async {
        let reserved = reserve(&store, &small[0]).await;
        assert_eq!(write(&store, &small[0], reserved).await, WriteOutcome::Stored);
        store.invalidate(&small).await.unwrap();
        assert_eq!(fence(&store, &small[0]).await, None);
    };
    assert_eq!(overtake(&proxy, store.write(&large), small).await.unwrap(), [WriteOutcome::Stored]);
}

#[tokio::test]
async fn no_invalidation_or_lease_waits_behind_a_large_read() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let (direct, large, small) = (connect(&redis.url()).await, [key("large")], [key("small")]);
    let write = sized_write(&large[0], reserve(&direct, &large[0]).await, LARGE);
    direct.write(&[write]).await.unwrap();
    reserve(&direct, &small[0]).await;
    let store = builder(&proxy.url()).leases(HOUR).connect().await.unwrap();

    let small = async {
        store.invalidate(&small).await.unwrap();
        assert_eq!(fence(&direct, &small[0]).await, None);
        store.leases().unwrap().roster(&namespace()).await.unwrap();
        store.clear(&cascache_core::Namespace::new("other").unwrap()).await.unwrap();
    };
    let slots = overtake(&proxy, store.read(&large), small).await.unwrap();
    assert!(slots[0].frame.as_ref().unwrap().len() > LARGE);
}

#[tokio::test]
async fn no_small_read_waits_behind_a_value_that_is_known_to_be_large() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let (direct, large, small) = (connect(&redis.url()).await, [key("large")], key("small"));
    let write = sized_write(&large[0], reserve(&direct, &large[0]).await, 2 * ALLOWANCE);
    direct.write(&[write]).await.unwrap();
    let (store, reserved) = (connect(&proxy.url()).await, reserve(&direct, &small).await);
    store.read(&large).await.unwrap();
    // The allowance counts from when a connection was opened.
    proxy.cut();
    eventually("the store is back", async || store.check().await.is_ok()).await;

    let small = async { assert_eq!(fence(&store, &small).await, Some(reserved)) };
    overtake(&proxy, store.read(&large), small).await.unwrap();
}

#[tokio::test]
async fn no_small_read_waits_for_a_large_one_that_was_queued_with_it() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let (store, large, small) =
        (connect(&proxy.url()).await, [key("large"), key("other")], [key("small")]);
    let write = sized_write(&large[0], reserve(&store, &large[0]).await, 2 * ALLOWANCE);
    store.write(&[write]).await.unwrap();
    burst(&store).await;

    let (mut large, mut small) = (pin!(store.read(&large)), pin!(store.read(&small)));
    assert!(poll!(&mut large).is_pending() && poll!(&mut small).is_pending());
    overtake(&proxy, large, small).await.unwrap();
}

#[tokio::test]
async fn invalidations_go_on_when_the_server_takes_no_more_connections() {
    let redis = Redis::start();
    let (store, key) = (connect(&redis.url()).await, [key("42")]);
    reserve(&store, &key[0]).await;
    redis.command(&["CONFIG", "SET", "maxclients", "1"]);

    store.invalidate(&key).await.unwrap();
    assert_eq!(fence(&store, &key[0]).await, None);
}

#[tokio::test]
async fn a_blocked_runtime_is_not_taken_for_a_silent_server() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let (store, key) = (impatient(&proxy.url()), [key("42")]);
    reserve(&store, &key[0]).await;
    store.invalidate(&key).await.unwrap();
    let connections = || redis.info("total_connections_received").unwrap().parse::<u32>().unwrap();
    let before = connections();

    // The command is not even sent before its deadline, and its reply then takes a moment.
    let mut invalidate = pin!(store.invalidate(&key));
    assert!(poll!(&mut invalidate).is_pending());
    thread::sleep(IMPATIENT + Duration::from_millis(100));
    proxy.set(Flow::Stalled);
    let reply = async {
        tokio::time::sleep(Duration::from_millis(10)).await;
        proxy.set(Flow::Open);
    };
    tokio::join!(invalidate, reply).0.unwrap();
    assert_eq!(fence(&store, &key[0]).await, None);
    assert_eq!(connections(), before + 1, "only the question itself connected");
}
