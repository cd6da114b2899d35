//! The contract of [`Passes`](cascache_core::source::Passes), on which strict reads rest.

use std::sync::Arc;

use cascache_core::BoxFuture;
use futures_util::{
    FutureExt,
    future::{Either, join, poll_immediate, select},
};
use tokio::{task::yield_now, time::timeout};

use super::{
    SourceHarness,
    spy::{Fences, Mode},
    subscribed::{PATIENCE, Subscribed, eventually, keys},
};

/// Tests the [`Passes`](cascache_core::source::Passes) of a source, which are what makes a cache
/// strict. It takes the same forms as [`source_suite!`](crate::source_suite), and adds to it.
///
/// - `wait` and `sync` return `true` only once all that committed before `next` was called has been
///   invalidated. A pass that had begun by then does not count.
/// - `wait` returns `false` if that invalidation fails, and within a minute if it hangs.
/// - Dropping one `wait` harms no other.
/// - All the subscriptions of the source share one id and one numbering of passes.
/// - `age` is known once a pass has succeeded.
///
/// If your source has a strict form and a lagging one, run this suite on each.
#[macro_export]
macro_rules! passes_suite {
    ($name:ident : $make:expr $(,)?) => {
        $crate::__suite!($name, source, SourceFixture, $make, [
            a_pass_applies_all_that_committed_before_it,
            sync_applies_all_that_committed_before_it,
            a_pass_that_is_under_way_does_not_count,
            a_wait_ends_only_after_the_invalidation,
            a_failed_invalidation_fails_the_wait,
            a_hung_invalidation_fails_the_wait,
            a_dropped_wait_harms_no_other,
            subscriptions_share_an_id_and_a_numbering,
            a_pass_that_succeeded_has_an_age,
        ]);
    };
    ($make:expr $(,)?) => {
        $crate::passes_suite!(passes_suite: $make);
    };
}

/// Waits until `pass` has succeeded. A source may always answer `false` for a while.
async fn until_passed(cache: &Subscribed, pass: u64) {
    eventually("no pass succeeds", async || cache.passes().wait(pass).await).await;
}

/// Writes the key `name`, and returns a wait whose pass is stuck in the cache's invalidation.
async fn stuck_wait<'a>(
    harness: &impl SourceHarness,
    cache: &'a Subscribed,
    name: &str,
) -> (u64, BoxFuture<'a, bool>) {
    cache.spy.set(Mode::Block);
    harness.write(cache.namespace(), &keys([name])).await;
    let mut stuck = None;
    eventually("no pass reaches the cache", async || {
        let pass = cache.passes().next();
        match select(cache.passes().wait(pass), cache.spy.until_called().boxed()).await {
            Either::Left((passed, _)) => assert!(!passed, "{EARLY}"),
            Either::Right(((), wait)) => stuck = Some((pass, wait)),
        }
        stuck.is_some()
    })
    .await;
    stuck.expect("the loop ends only with a wait")
}

const EARLY: &str = "a wait succeeded while its invalidation had not";

pub async fn a_pass_applies_all_that_committed_before_it(harness: Arc<impl SourceHarness>) {
    for fences in [Fences::Local, Fences::Shared] {
        let cache = Subscribed::ready(&*harness, fences).await;
        for round in 0..10 {
            let changes = keys([round.to_string()]);
            harness.write(cache.namespace(), &changes).await;
            until_passed(&cache, cache.passes().next()).await;
            assert!(cache.spy.has_applied(&changes), "a pass missed an earlier commit");
        }
    }
}

pub async fn sync_applies_all_that_committed_before_it(harness: Arc<impl SourceHarness>) {
    let cache = Subscribed::ready(&*harness, Fences::Local).await;
    for round in 0..10 {
        let changes = keys([round.to_string()]);
        harness.write(cache.namespace(), &changes).await;
        eventually("sync never succeeds", async || cache.passes().sync().await).await;
        assert!(cache.spy.has_applied(&changes), "sync missed an earlier commit");
    }
}

pub async fn a_pass_that_is_under_way_does_not_count(harness: Arc<impl SourceHarness>) {
    let cache = Subscribed::ready(&*harness, Fences::Local).await;
    let (_, earlier) = stuck_wait(&*harness, &cache, "before").await;
    let changes = keys(["during"]);
    harness.write(cache.namespace(), &changes).await;
    let pass = cache.passes().next();

    cache.spy.set(Mode::Succeed);
    let later = async {
        until_passed(&cache, pass).await;
        assert!(cache.spy.has_applied(&changes), "`next` named a pass that had already begun");
    };
    join(earlier, later).await;
}

pub async fn a_wait_ends_only_after_the_invalidation(harness: Arc<impl SourceHarness>) {
    for fences in [Fences::Local, Fences::Shared] {
        let cache = Subscribed::ready(&*harness, fences).await;
        let (_, mut wait) = stuck_wait(&*harness, &cache, "7").await;
        yield_now().await;
        assert_ne!(poll_immediate(&mut wait).await, Some(true), "{EARLY}");
        cache.spy.set(Mode::Succeed);
    }
}

pub async fn a_failed_invalidation_fails_the_wait(harness: Arc<impl SourceHarness>) {
    let cache = Subscribed::ready(&*harness, Fences::Local).await;
    let (passes, changes) = (cache.passes(), keys(["7"]));
    cache.spy.set(Mode::Fail);
    harness.write(cache.namespace(), &changes).await;
    // The second pass finds nothing new, and still owes the first one's change.
    for _ in 0..2 {
        assert!(
            !passes.wait(passes.next()).await,
            "a wait succeeded though its invalidation failed"
        );
    }

    cache.spy.set(Mode::Succeed);
    until_passed(&cache, passes.next()).await;
    assert!(cache.spy.has_applied(&changes), "the change of a pass that failed was lost");
}

pub async fn a_hung_invalidation_fails_the_wait(harness: Arc<impl SourceHarness>) {
    let cache = Subscribed::ready(&*harness, Fences::Local).await;
    let (_, wait) = stuck_wait(&*harness, &cache, "7").await;
    let passed = timeout(PATIENCE, wait).await.expect("a wait has no time limit");
    assert!(!passed, "{EARLY}");
}

pub async fn a_dropped_wait_harms_no_other(harness: Arc<impl SourceHarness>) {
    let cache = Subscribed::ready(&*harness, Fences::Local).await;
    let (pass, wait) = stuck_wait(&*harness, &cache, "7").await;
    drop(wait);
    cache.spy.set(Mode::Succeed);
    until_passed(&cache, pass).await;
    assert!(cache.spy.has_applied(&keys(["7"])), "a change was lost with a dropped wait");
}

pub async fn subscriptions_share_an_id_and_a_numbering(harness: Arc<impl SourceHarness>) {
    let idle = Subscribed::ready(&*harness, Fences::Local).await;
    let busy = Subscribed::ready(&*harness, Fences::Local).await;
    assert_eq!(idle.passes().source_id(), busy.passes().source_id(), "one source has two ids");
    for _ in 0..3 {
        until_passed(&busy, busy.passes().next()).await;
    }
    let changes = keys(["7"]);
    harness.write(busy.namespace(), &changes).await;
    until_passed(&busy, idle.passes().next()).await;
    assert!(busy.spy.has_applied(&changes), "subscriptions number their passes separately");
}

pub async fn a_pass_that_succeeded_has_an_age(harness: Arc<impl SourceHarness>) {
    let cache = Subscribed::ready(&*harness, Fences::Local).await;
    until_passed(&cache, cache.passes().next()).await;
    assert!(cache.passes().age().is_some(), "the age is unknown after a pass that succeeded");
}
