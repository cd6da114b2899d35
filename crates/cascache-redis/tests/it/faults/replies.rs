//! Replies that are lost, or that nobody waits for any more.

use std::slice;

use cascache_core::{Store, wire};
use cascache_redis::fred::prelude::ReconnectPolicy;
use cascache_servers::{Flow, Proxy, Redis};
use futures_util::FutureExt;

use crate::{
    deployments::{borrowing, client, connect},
    entries::{HOUR, fence, keys},
    waiting::eventually,
};

#[tokio::test]
async fn a_reservation_whose_reply_was_lost_is_never_replayed() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let other = connect(&redis.url()).await;
    other.reserve(&keys("teaches the server the script", 2), HOUR).await.unwrap();
    // One key is reserved by a command, and several by a script.
    for (count, borrows) in [(1, false), (2, false), (1, true), (2, true)] {
        let keys = keys(&format!("{count} {borrows}"), count);
        let reconnects = Some(ReconnectPolicy::new_constant(0, 5));
        let store = match borrows {
            true => borrowing(client(&proxy.url(), reconnects).await).await,
            false => connect(&proxy.url()).await,
        };
        proxy.set(Flow::DropReplies);
        let meddle = async {
            let is_reserved = async || other.fences(&keys).await.unwrap()[0].is_some();
            eventually("the reservation has arrived", is_reserved).await;
            let lost = fence(&other, &keys[0]).await.unwrap();
            other.invalidate(&keys).await.unwrap();
            proxy.set(Flow::Open);
            proxy.cut();
            lost
        };
        let (slots, lost) = tokio::join!(store.reserve(&keys, HOUR), meddle);

        assert_ne!(slots.unwrap()[0].live_fence().unwrap(), lost);
        let (requests, offer) = (proxy.take_requests(), wire::reservation(&keys[0], lost));
        assert_eq!(requests.windows(offer.len()).filter(|&sent| sent == offer).count(), 1);
    }
}

#[tokio::test]
async fn the_reply_to_an_abandoned_call_reaches_no_other() {
    let redis = Redis::start();
    let proxy = Proxy::start(redis.port());
    let (store, keys) = (connect(&proxy.url()).await, keys("", 20));
    let reserved = store.reserve(&keys, HOUR).await.unwrap();

    proxy.set(Flow::Stalled);
    for key in &keys[1..] {
        assert!(store.read(slice::from_ref(key)).now_or_never().is_none());
        tokio::task::yield_now().await;
    }
    proxy.set(Flow::Open);
    for (key, slot) in keys.iter().zip(reserved) {
        assert_eq!(fence(&store, key).await, slot.live_fence());
    }
}
