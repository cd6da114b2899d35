//! Caches on Redis, as a service and the staleness checker use them.

use std::{convert::Infallible, time::Duration};

use cascache::{Cache, codec::Utf8};
use cascache_core::{BoxError, Store};
use cascache_redis::RedisStore;
use cascache_testkit::{Checker, Replica, Report, Run, Source};

use crate::waiting::eventually;

pub(crate) fn cache(store: impl Store) -> Cache<String> {
    Cache::builder("user").build(store, Utf8).unwrap()
}

/// The cached value of `key`, or else `fresh`, as if from the source.
pub(crate) async fn read(cache: &Cache<String>, key: &str, fresh: &str) -> String {
    cache.get_or_load(key, || async { Ok::<_, Infallible>(fresh.to_owned()) }).await.unwrap()
}

/// Reads until `key` is cached as `value`, and returns how long that took.
pub(crate) async fn fill(cache: &Cache<String>, key: &str, value: &str) -> Duration {
    eventually("the key is cached", async || {
        assert_eq!(read(cache, key, value).await, value);
        cache.get(key).await.is_ok_and(|hit| hit.is_some())
    })
    .await
}

struct Checked(Cache<String>);

impl Replica for Checked {
    async fn read(&self, key: &str, source: &Source) -> Result<String, BoxError> {
        let load = || async { Ok::<_, Infallible>(source.load(key).await) };
        Ok(self.0.get_or_load(key, load).await?)
    }

    async fn invalidate(&self, key: &str) -> Result<(), BoxError> {
        Ok(self.0.invalidate(key).await?)
    }
}

/// The checker, at work while a test breaks things.
pub(crate) struct Traffic {
    /// Loading calls and plain invalidations, in the namespace `user`. No read may fail.
    plain: Run,
    /// Every kind of call, in a namespace of its own. One replica has a near cache.
    mixed: Run,
}

impl Traffic {
    /// Starts one replica on each store, and returns once they are serving hits.
    pub(crate) async fn start(stores: impl IntoIterator<Item = RedisStore>) -> Self {
        let stores: Vec<_> = stores.into_iter().collect();
        let build = |(index, store): (usize, &RedisStore)| {
            let builder = Cache::builder("mixed");
            let builder = if index == 0 { builder.near_cache(100) } else { builder };
            builder.build(store.clone(), Utf8).unwrap()
        };
        let mixed: Vec<_> = stores.iter().enumerate().map(build).collect();
        let traffic = Self {
            plain: Checker::new(6).readers(3).start(stores.into_iter().map(cache).map(Checked)),
            mixed: Checker::new(7).readers(3).start_caches(&mixed),
        };
        traffic.flows().await;
        traffic
    }

    /// The storage keys of the entries.
    pub(crate) fn keys(&self) -> Vec<String> {
        let plain = self.plain.keys().iter().map(|key| format!("cas:4:user:{key}"));
        plain.chain(self.mixed.keys().iter().map(|key| format!("cas:5:mixed:{key}"))).collect()
    }

    /// Waits for more hits and more acknowledged invalidations.
    pub(crate) async fn flows(&self) {
        self.progresses("traffic flows", |before, now| {
            now.hits > before.hits + 50 && now.writes > before.writes + 10
        })
        .await;
    }

    /// Waits for more acknowledged invalidations, with or without hits.
    pub(crate) async fn invalidates(&self) {
        self.progresses("invalidations work", |before, now| now.writes > before.writes + 10).await;
    }

    /// Waits until invalidations have failed, which shows that a fault has struck.
    pub(crate) async fn suffers(&self) {
        self.progresses("invalidations fail", |before, now| now.write_errors > before.write_errors)
            .await;
    }

    /// Checks that traffic has recovered, that no read was stale and that no loading call failed.
    /// Returns the report of the plain calls.
    pub(crate) async fn finish(self) -> Report {
        self.flows().await;
        self.mixed.stop().await.assert_clean();
        let report = self.plain.stop().await;
        report.assert_clean();
        assert_eq!(report.read_errors, 0, "{report}");
        report
    }

    async fn progresses(&self, what: &str, enough: fn(&Report, &Report) -> bool) {
        for (run, before) in [&self.plain, &self.mixed].map(|run| (run, run.report())) {
            eventually(what, async || enough(&before, &run.report())).await;
        }
    }
}
