//! What every source must do: bring each change to each cache that it concerns.

use std::{sync::Arc, thread};

use cascache_core::source::Changes;

use super::{
    SourceHarness,
    spy::{Fences, Mode, Spy},
    subscribed::{Subscribed, eventually, keys, tags},
};
use crate::suite::inputs::{self, unique};

/// Tests a [`Source`](cascache_core::source::Source) and its subscriptions against their contract.
///
/// `source_suite!(expr)` makes the module `source_suite`, and `source_suite!(name: expr)` the
/// module `name`. `expr` gives a [`SourceHarness`], in any of the forms that
/// [the crate's docs](crate#suites) describe. The suite plays the part of the caches, and checks
/// these rules:
///
/// - Within a minute, every change reaches every cache of its namespace, and no other. A source may
///   always clear the namespace instead of naming the keys.
/// - A cache with shared fences gets a change again if it failed to invalidate it. Before its first
///   hit, it gets the changes that were made while no cache was subscribed.
/// - While nobody writes, a probe finds every key and tag free.
/// - `subscribe` works outside a runtime, and does not keep the cache alive.
///
/// A source that can make a cache strict also needs [`passes_suite!`](crate::passes_suite), and one
/// whose writers invalidate before they commit needs [`commit_suite!`](crate::commit_suite). No
/// suite can restart your database or stack caches in layers, so test those cases yourself.
///
/// This source keeps its log of changes in memory, and checks it before each read:
///
#[doc = concat!("```\n", include_str!("../../../tests/it/source_example.rs"), "```")]
#[macro_export]
macro_rules! source_suite {
    ($name:ident : $make:expr $(,)?) => {
        $crate::__suite!($name, source, SourceFixture, $make, [
            each_kind_of_change_reaches_the_cache,
            odd_names_arrive_intact,
            a_large_write_is_not_cut_short,
            a_change_reaches_every_cache_of_its_namespace,
            namespaces_stay_apart,
            a_failed_invalidation_is_tried_again,
            a_shared_store_catches_up_before_its_first_hit,
            a_probe_finds_all_free_while_nobody_writes,
            subscribing_needs_no_runtime,
            a_dropped_cache_is_not_kept_alive,
        ]);
    };
    ($make:expr $(,)?) => {
        $crate::source_suite!(source_suite: $make);
    };
}

pub async fn each_kind_of_change_reaches_the_cache(harness: Arc<impl SourceHarness>) {
    let kinds =
        [("a key", keys(["7"])), ("a tag", tags(["7"])), ("a clear", Changes::everything())];
    for fences in [Fences::Local, Fences::Shared] {
        let cache = Subscribed::ready(&*harness, fences).await;
        for (what, changes) in &kinds {
            harness.write(cache.namespace(), changes).await;
            cache.until_applied(what, changes).await;
            cache.spy.forget();
        }
    }
}

pub async fn odd_names_arrive_intact(harness: Arc<impl SourceHarness>) {
    // Many databases cannot hold a NUL. The clear that stands in for one would hide other faults.
    let (with_nul, without): (Vec<_>, Vec<_>) =
        inputs::odd_keys().into_iter().partition(|name| name.contains('\0'));
    for changes in [keys(&without), tags(&without), keys(&with_nul)] {
        let cache = Subscribed::ready(&*harness, Fences::Local).await;
        harness.write(cache.namespace(), &changes).await;
        cache.until_applied("an odd name", &changes).await;
    }
}

pub async fn a_large_write_is_not_cut_short(harness: Arc<impl SourceHarness>) {
    let cache = Subscribed::ready(&*harness, Fences::Shared).await;
    let changes = keys(inputs::numbered(2_500));
    harness.write(cache.namespace(), &changes).await;
    cache.until_applied("a part of a large write", &changes).await;
}

pub async fn a_change_reaches_every_cache_of_its_namespace(harness: Arc<impl SourceHarness>) {
    let first = Subscribed::ready(&*harness, Fences::Local).await;
    let second = Spy::new(first.namespace(), Fences::Local);
    let second = Subscribed::new(harness.source(), second).caught_up().await;
    let changes = keys(["7"]);
    harness.write(first.namespace(), &changes).await;
    first.until_applied("a key", &changes).await;
    second.until_applied("a key that another cache got", &changes).await;
}

pub async fn namespaces_stay_apart(harness: Arc<impl SourceHarness>) {
    let cache = Subscribed::ready(&*harness, Fences::Local).await;
    for other in [cache.namespace().to_uppercase(), format!("{}:more", cache.namespace())] {
        harness.write(&other, &keys(["theirs"])).await;
    }
    harness.write(cache.namespace(), &keys(["ours"])).await;
    cache.until_applied("a key", &keys(["ours"])).await;
    let applied = cache.spy.applied();
    assert!(applied.keys().all(|key| key == "ours"), "the cache got another namespace's key");
}

pub async fn a_failed_invalidation_is_tried_again(harness: Arc<impl SourceHarness>) {
    let cache = Subscribed::ready(&*harness, Fences::Shared).await;
    let changes = keys(["7"]);
    cache.spy.set(Mode::Fail);
    harness.write(cache.namespace(), &changes).await;
    eventually("a key never reached the cache", async || {
        cache.read().await;
        cache.spy.was_called()
    })
    .await;
    cache.spy.set(Mode::Succeed);
    cache.until_applied("a key whose invalidation had failed", &changes).await;
}

pub async fn a_shared_store_catches_up_before_its_first_hit(harness: Arc<impl SourceHarness>) {
    let first = Subscribed::ready(&*harness, Fences::Shared).await;
    let (namespace, replica) = (first.namespace().to_owned(), first.spy.replica());
    drop(first);
    let changes = keys(["7"]);
    harness.write(&namespace, &changes).await;

    let second = Subscribed::new(harness.source(), replica);
    second.until_readable().await;
    assert!(second.spy.has_applied(&changes), "a hit was allowed before an earlier change arrived");
}

pub async fn a_probe_finds_all_free_while_nobody_writes(harness: Arc<impl SourceHarness>) {
    let (keys, tags) = (["1", "2"], ["3"]);
    for fences in [Fences::Local, Fences::Shared] {
        let cache = Subscribed::ready(&*harness, fences).await;
        let source = &cache.subscription;
        eventually("probe never finds the names free", async || {
            source.probe(&keys, &tags).await.is_ok_and(|is_free| is_free)
        })
        .await;
        eventually("probe_each never gives one `true` for each key and tag", async || {
            source.probe_each(&keys, &tags).await.is_ok_and(|verdicts| verdicts == [true; 3])
        })
        .await;
    }
}

pub async fn subscribing_needs_no_runtime(harness: Arc<impl SourceHarness>) {
    let source = harness.source();
    let subscribe = || Subscribed::new(source, Spy::new(&unique(), Fences::Local));
    let cache = thread::scope(|scope| scope.spawn(subscribe).join());
    let cache = cache.expect("subscribe failed outside a runtime").caught_up().await;
    let changes = keys(["7"]);
    harness.write(cache.namespace(), &changes).await;
    cache.until_applied("a key", &changes).await;
}

pub async fn a_dropped_cache_is_not_kept_alive(harness: Arc<impl SourceHarness>) {
    // A cache owns its subscription, so a strong handle in there would be a cycle.
    let Subscribed { spy, subscription: _kept } = Subscribed::ready(&*harness, Fences::Local).await;
    let weak = Arc::downgrade(&spy);
    drop(spy);
    eventually("the source keeps the cache alive", async || weak.strong_count() == 0).await;
}
