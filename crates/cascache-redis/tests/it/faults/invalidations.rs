//! Invalidations that fail, or whose callers go away.

use std::{convert::Infallible, io};

use cascache::{Cache, PendingInvalidations, codec::Utf8};
use cascache_core::ErrorKind;
use cascache_servers::{Flow, Proxy, Redis};
use futures_util::FutureExt;
use tokio::sync::oneshot;

use crate::{
    deployments::{connect, impatient},
    replicas::{cache, fill, read},
    waiting::eventually,
};

/// Two replicas that have "42" cached as "old". Only `near` is behind the proxy.
struct Pair {
    near: Cache<String>,
    far: Cache<String>,
    proxy: Proxy,
    redis: Redis,
}

impl Pair {
    async fn start() -> Self {
        let redis = Redis::start();
        let proxy = Proxy::start(redis.port());
        let near = Cache::builder("user").max_pending_invalidations(4);
        let near = near.build(impatient(&proxy.url()), Utf8).unwrap();
        let far = cache(connect(&redis.url()).await);
        let load = || async { Ok::<_, Infallible>("old".to_owned()) };
        far.entry("42").tags(["org"]).get_or_load(load).await.unwrap();
        fill(&near, "42", "old").await;
        Self { near, far, proxy, redis }
    }

    async fn lands(&self) {
        eventually("the invalidation lands", async || self.far.get("42").await.unwrap().is_none())
            .await;
    }
}

#[tokio::test]
async fn an_invalidate_that_times_out_is_an_error_and_lands_later() {
    let pair = Pair::start().await;
    pair.proxy.set(Flow::Blackhole);
    assert_eq!(pair.near.invalidate("42").await.unwrap_err().kind(), ErrorKind::Store);
    pair.proxy.set(Flow::Open);
    pair.lands().await;
}

#[tokio::test]
async fn a_primary_that_lacks_its_replicas_acknowledges_no_invalidation() {
    let pair = Pair::start().await;
    pair.redis.command(&["CONFIG", "SET", "min-replicas-to-write", "1"]);
    assert!(pair.near.invalidate("42").await.is_err());
    assert_eq!(read(&pair.near, "42", "new").await, "new");
    pair.redis.command(&["CONFIG", "SET", "min-replicas-to-write", "0"]);
    pair.lands().await;
}

#[tokio::test]
async fn a_key_or_tag_whose_invalidate_failed_is_not_served_meanwhile() {
    for by_tag in [false, true] {
        let pair = Pair::start().await;
        // Reads go on working, so only the cache's own bypass can hide the old value.
        pair.redis.command(&["ACL", "SETUSER", "default", "-del", "-unlink", "-evalsha", "-eval"]);
        let failed = match by_tag {
            true => pair.near.invalidate_tag("org").await,
            false => pair.near.invalidate("42").await,
        };
        assert!(failed.is_err());
        assert_eq!(read(&pair.near, "42", "new").await, "new");
        assert_eq!(pair.far.get("42").await.unwrap().unwrap(), "old");

        pair.redis.command(&["ACL", "SETUSER", "default", "+@all"]);
        pair.lands().await;
    }
}

#[tokio::test]
async fn too_many_failed_invalidations_bypass_the_namespace_and_then_clear_it() {
    let pair = Pair::start().await;
    pair.redis.command(&["ACL", "SETUSER", "default", "-del", "-unlink"]);
    for other in ["1", "2", "3", "4", "5"] {
        assert!(pair.near.invalidate(other).await.is_err());
    }
    assert_eq!(read(&pair.near, "42", "new").await, "new");

    pair.redis.command(&["ACL", "SETUSER", "default", "+@all"]);
    pair.lands().await;
    fill(&pair.near, "42", "new").await;
}

#[tokio::test]
async fn close_reports_what_is_still_owed() {
    let pair = Pair::start().await;
    pair.proxy.set(Flow::Closed);
    assert!(pair.near.invalidate("42").await.is_err());
    let error = pair.near.close().await.unwrap_err();
    assert_eq!(error.downcast_ref::<PendingInvalidations>().unwrap().keys, ["42"]);
}

#[tokio::test]
async fn an_invalidate_that_is_dropped_mid_flight_completes() {
    let pair = Pair::start().await;
    pair.proxy.set(Flow::Blackhole);
    assert!(pair.near.invalidate("42").now_or_never().is_none());
    // The DEL is ahead of this read on the connection, so both are lost.
    assert!(pair.near.get("other").await.is_err());
    pair.proxy.set(Flow::Open);
    pair.lands().await;
}

#[tokio::test]
async fn invalidate_after_outlives_its_caller_whether_the_write_works_or_not() {
    for outcome in [Ok(()), Err(io::Error::other("the commit may have happened"))] {
        let pair = Pair::start().await;
        let (commit, committed) = oneshot::channel();
        let write = async { committed.await.unwrap() };
        assert!(pair.near.invalidate_after(&["42"], write).now_or_never().is_none());
        assert_eq!(pair.far.get("42").await.unwrap().unwrap(), "old");

        commit.send(outcome).expect("the write is still running");
        pair.lands().await;
    }
}
