//! Reads of one key that share a command.

use std::{pin::pin, slice};

use cascache_core::{Fence, Provider, StorageKey, Store};
use cascache_redis::RedisStore;
use cascache_servers::{Proxy, Redis};
use futures_util::{
    future::{join, join_all},
    poll,
};

use crate::{
    deployments::{connect, standalone},
    entries::{key, keys, reserve, sized_write},
    waiting::eventually,
};

/// After this the store expects calls in bursts, so it queues even the first of the next.
pub(crate) async fn burst(store: &RedisStore) {
    let keys = keys("burst", 3);
    join_all(keys.chunks(1).map(|key| store.read(key))).await;
}

async fn read(store: &RedisStore, key: &StorageKey) -> Option<Fence> {
    store.read(slice::from_ref(key)).await.unwrap()[0].live_fence()
}

/// From here on the proxy passes requests, and holds a reply of more than 50 kB.
async fn hold_replies(proxy: &Proxy, store: &RedisStore) {
    // The allowance counts from when a connection was opened.
    proxy.cut();
    eventually("the store is back", async || store.check().await.is_ok()).await;
    proxy.hold_after(Some(50_000));
}

fn mentions(requests: &[u8], key: &StorageKey) -> usize {
    String::from_utf8_lossy(requests).matches(&format!("{}\r\n", key.as_str())).count()
}

#[tokio::test]
async fn a_command_names_each_key_once_and_every_caller_gets_its_own_keys() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let (store, keys) = (connect(&proxy.url()).await, keys("", 3));
    let fences =
        [Some(reserve(&store, &keys[0]).await), None, Some(reserve(&store, &keys[2]).await)];
    let wanted: [&[usize]; 6] = [&[0], &[0], &[1, 0], &[1], &[0, 2, 1], &[2]];
    burst(&store).await;
    proxy.take_requests();

    join_all(wanted.map(async |wanted| {
        let keys: Vec<_> = wanted.iter().map(|&at| keys[at].clone()).collect();
        let found: Vec<_> =
            store.read(&keys).await.unwrap().iter().map(|slot| slot.live_fence()).collect();
        assert_eq!(found, wanted.iter().map(|&at| fences[at]).collect::<Vec<_>>());
    }))
    .await;
    let requests = proxy.take_requests();
    assert!(keys.iter().all(|key| mentions(&requests, key) == 1));
}

#[tokio::test]
async fn a_providers_read_does_not_answer_a_stores() {
    let ((store, _redis), key) = (standalone().await, key("42"));
    let (fence, provider) = (reserve(&store, &key).await, store.provider());
    for len in [8, 500_000] {
        store.write(&[sized_write(&key, fence, len)]).await.unwrap();
        burst(&store).await;

        let (bytes, found) = join(provider.get(key.as_str()), read(&store, &key)).await;
        assert!(bytes.unwrap().is_some());
        assert_eq!(found, Some(fence));
    }
}

#[tokio::test]
async fn a_caller_that_gives_up_takes_nothing_from_the_others() {
    let ((store, _redis), key) = (standalone().await, key("42"));
    let fence = reserve(&store, &key).await;
    burst(&store).await;

    let (mut first, mut second) = (Box::pin(read(&store, &key)), pin!(read(&store, &key)));
    assert!(poll!(&mut first).is_pending() && poll!(&mut second).is_pending());
    drop(first);
    assert_eq!(second.await, Some(fence));
    assert_eq!(read(&store, &key).await, Some(fence));
}

#[tokio::test]
async fn a_read_neither_joins_nor_waits_for_a_shared_command_that_was_sent() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let (store, key) = (connect(&proxy.url()).await, key("42"));
    let fence = reserve(&store, &key).await;
    store.write(&[sized_write(&key, fence, 100_000)]).await.unwrap();
    burst(&store).await;
    hold_replies(&proxy, &store).await;

    let mut early = pin!(join(read(&store, &key), read(&store, &key)));
    assert!(poll!(&mut early).is_pending());
    eventually("Redis has answered", async || proxy.is_holding()).await;
    redis.command(&["DEL", key.as_str()]);
    proxy.take_requests();

    let mut late = pin!(read(&store, &key));
    assert!(poll!(&mut late).is_pending());
    eventually("it has been sent", async || mentions(&proxy.take_requests(), &key) == 1).await;
    proxy.hold_after(None);
    assert_eq!(join(early, late).await, ((Some(fence), Some(fence)), None));
}

#[tokio::test]
async fn callers_of_one_large_value_share_one_copy() {
    const LEN: usize = 500_000;
    let ((store, redis), key) = (standalone().await, key("42"));
    let fence = reserve(&store, &key).await;
    store.write(&[sized_write(&key, fence, LEN)]).await.unwrap();
    burst(&store).await;
    redis.take_command_counts();

    assert_eq!(join_all([&key; 64].map(|key| read(&store, key))).await, [Some(fence); 64]);
    assert!(redis.info("total_net_output_bytes").unwrap().parse::<usize>().unwrap() < 2 * LEN);
}

#[tokio::test]
async fn callers_that_arrive_while_a_large_value_is_on_its_way_share_the_next_read() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let (store, key) = (connect(&proxy.url()).await, key("42"));
    let fence = reserve(&store, &key).await;
    store.write(&[sized_write(&key, fence, 500_000)]).await.unwrap();
    hold_replies(&proxy, &store).await;

    let mut early = pin!(read(&store, &key));
    assert!(poll!(&mut early).is_pending());
    eventually("Redis has answered", async || proxy.is_holding()).await;
    redis.command(&["DEL", key.as_str()]);
    proxy.take_requests();

    let mut late = Vec::new();
    for _ in 0..4 {
        let mut read = Box::pin(read(&store, &key));
        assert!(poll!(&mut read).is_pending());
        late.push(read);
        tokio::task::yield_now().await;
    }
    // Neither a caller that gives up nor one that is not polled holds up the rest.
    drop(late.remove(0));
    proxy.hold_after(None);
    assert_eq!(join_all(late).await, [None; 3]);
    assert_eq!(mentions(&proxy.take_requests(), &key), 1);
    assert_eq!(early.await, Some(fence));
}
