//! The contract of a source whose writers lock, invalidate, and only then commit.

use std::{pin::pin, sync::Arc};

use cascache_core::source::Changes;
use futures_util::future::{Either, select};

use super::{
    SourceHarness,
    spy::{Fences, Mode},
    subscribed::{Subscribed, eventually, keys, tags},
};

/// Tests a source whose writers invalidate before they commit, as `SqlSource::commit` does. It takes
/// the same forms as [`source_suite!`](crate::source_suite), and adds to it.
///
/// The harness's [`write`](crate::SourceHarness::write) must commit in that way, and the source must
/// not be strict, since a strict cache may do without locks.
///
/// - A write returns only after its changes have been invalidated.
/// - While it invalidates, a probe finds its keys and tags locked, and every name if it clears the
///   namespace. They are free again once it has committed.
/// - If [`reports_holds`](cascache_core::source::Subscription::reports_holds) is `true`, the write
///   keeps a hold on the cache for that time.
///
/// The suite probes for a cache with local fences, in the writer's process. Test yourself that
/// other processes see the locks, and that the commit is not visible before the invalidation.
#[macro_export]
macro_rules! commit_suite {
    ($name:ident : $make:expr $(,)?) => {
        $crate::__suite!($name, source, SourceFixture, $make, [
            a_commit_returns_only_after_its_invalidation,
            a_commit_locks_what_it_changes,
            a_commit_frees_its_locks,
            a_commit_keeps_the_hold_that_its_source_promises,
        ]);
    };
    ($make:expr $(,)?) => {
        $crate::commit_suite!(commit_suite: $make);
    };
}

const EARLY: &str = "a commit returned before its invalidation";

/// Commits `changes`, and runs `check` while the commit is stuck in the cache's invalidation.
async fn during_commit(
    harness: &impl SourceHarness,
    changes: &Changes,
    check: impl AsyncFnOnce(&Subscribed),
) -> Subscribed {
    let cache = Subscribed::ready(harness, Fences::Local).await;
    cache.spy.set(Mode::Block);
    let checking = async {
        cache.spy.until_called().await;
        check(&cache).await;
    };
    match select(pin!(harness.write(cache.namespace(), changes)), pin!(checking)).await {
        Either::Left(_) => panic!("{EARLY}"),
        Either::Right(((), commit)) => {
            cache.spy.set(Mode::Succeed);
            commit.await;
        }
    }
    cache
}

pub async fn a_commit_returns_only_after_its_invalidation(harness: Arc<impl SourceHarness>) {
    for fences in [Fences::Local, Fences::Shared] {
        let cache = Subscribed::ready(&*harness, fences).await;
        for changes in [keys(["7"]), tags(["7"]), Changes::everything()] {
            harness.write(cache.namespace(), &changes).await;
            assert!(cache.spy.has_applied(&changes), "{EARLY}");
        }
    }
}

pub async fn a_commit_locks_what_it_changes(harness: Arc<impl SourceHarness>) {
    // The changed name is the last of each probe.
    let probes: [(_, _, &[_], &[_]); 3] = [
        ("a key", keys(["7"]), &["other", "7"], &[]),
        ("a tag", tags(["7"]), &["other"], &["7"]),
        ("a clear", Changes::everything(), &["other", "7"], &[]),
    ];
    for (what, changes, keys, tags) in probes {
        during_commit(&*harness, &changes, async |cache| {
            let is_free = cache.subscription.probe(keys, tags).await.unwrap_or(false);
            assert!(!is_free, "probe missed the lock of {what}");
            let verdicts = cache.subscription.probe_each(keys, tags).await.unwrap_or_default();
            assert_ne!(verdicts.get(1), Some(&true), "probe_each missed the lock of {what}");
        })
        .await;
    }
}

pub async fn a_commit_frees_its_locks(harness: Arc<impl SourceHarness>) {
    let cache = Subscribed::ready(&*harness, Fences::Local).await;
    for changes in [keys(["7"]), tags(["7"]), Changes::everything()] {
        harness.write(cache.namespace(), &changes).await;
        eventually("a lock outlived its commit", async || {
            cache.subscription.probe(&["7"], &["7"]).await.is_ok_and(|is_free| is_free)
        })
        .await;
    }
}

pub async fn a_commit_keeps_the_hold_that_its_source_promises(harness: Arc<impl SourceHarness>) {
    let cache = during_commit(&*harness, &tags(["7"]), async |cache| {
        let is_promised = cache.subscription.reports_holds();
        assert!(cache.spy.is_held() || !is_promised, "the writer keeps no hold on the cache");
    })
    .await;
    eventually("a hold outlived its commit", async || !cache.spy.is_held()).await;
}
