//! What a call on a strict cache waits for, and what it may use and share afterwards.

use std::{
    convert::Infallible,
    future::ready,
    sync::{Arc, Mutex},
};

use cascache::{
    Cache, CacheBuilder, Error, LocalVersionStore, Origin, Split, as_of_now, codec::Utf8, untracked,
};
use cascache_testkit::{Faults, ManualClock, MemoryProvider, Op, When};
use tokio::{sync::oneshot, task::JoinHandle};

use crate::{
    fixtures::{Caller, SECOND, assert_from, fails, fill, gives, settle},
    manual_source::{ManualSource, Passing},
};

/// A row of the database, and a cache of it under the key `1`.
#[derive(Clone)]
struct Row {
    source: ManualSource,
    value: Arc<Mutex<&'static str>>,
    cache: Cache<String>,
}

impl Row {
    async fn cached(source: &ManualSource) -> Self {
        let cache = Cache::builder("row").source(source).in_memory(10).unwrap();
        let row = Self { source: source.clone(), value: Arc::new(Mutex::new("old")), cache };
        row.read().await.unwrap();
        row
    }

    fn commit(&self, value: &'static str) {
        *self.value.lock().unwrap() = value;
        self.source.commit("row", "1");
    }

    async fn read(&self) -> Result<String, Error> {
        let load = || ready(Ok::<_, Infallible>(self.value.lock().unwrap().to_string()));
        self.cache.get_or_load("1", load).await
    }

    fn pages(&self) -> CacheBuilder<String> {
        Cache::builder("page").derives_from(&self.cache)
    }

    /// Reads a page that is built from the row. Its loader returns once the sender is dropped.
    async fn start_page(&self, pages: &Cache<String>) -> (JoinHandle<String>, oneshot::Sender<()>) {
        let (row, pages, (go_on, once_told)) = (self.clone(), pages.clone(), oneshot::channel());
        let load = async move || {
            let value = row.read().await;
            _ = once_told.await;
            value
        };
        let task = tokio::spawn(async move { pages.get_or_load("home", load).await.unwrap() });
        settle().await;
        (task, go_on)
    }
}

#[tokio::test(start_paused = true)]
async fn a_failed_pass_gives_no_hit_no_aged_value_and_no_held_error() {
    let (source, clock) = (ManualSource::strict(), ManualClock::new());
    let builder = Cache::builder("row").source(&source).clock(clock.clone()).ttl(SECOND);
    let builder = builder
        .serve_stale(9 * SECOND)
        .stale_if_error(9 * SECOND)
        .hold_errors(9 * SECOND, |_| true);
    let cache = builder.in_memory(10).unwrap();
    fill(&cache, "1", "old").await;
    source.set(Passing::Fails);
    assert_eq!(cache.get("1").await.unwrap(), None);
    clock.advance(2 * SECOND);
    cache.get_or_load("1", fails).await.unwrap_err();
    assert_from(cache.entry("1").fetch(gives("new")).await, "new", Origin::Loaded);
    assert_eq!((cache.stats().failed_pass_waits, cache.stats().stored), (3, 1));

    source.set(Passing::Succeeds);
    assert_from(cache.entry("1").fetch(fails).await, "old", Origin::Aged);
}

#[tokio::test(start_paused = true)]
async fn an_aged_value_and_its_refresh_end_with_a_commit() {
    let (source, clock) = (ManualSource::strict(), ManualClock::new());
    let builder = Cache::builder("row").source(&source).clock(clock.clone()).ttl(SECOND);
    let cache = builder.serve_stale(9 * SECOND).in_memory(10).unwrap();
    let value = Arc::new(Mutex::new("old"));
    let loading = cache.with_loader({
        let value = Arc::clone(&value);
        move |_| {
            let value = Some(value.lock().unwrap().to_string());
            async move {
                tokio::time::sleep(SECOND).await;
                Ok::<_, Infallible>(value)
            }
        }
    });
    loading.get("1").await.unwrap();
    clock.advance(2 * SECOND);
    assert_eq!(loading.entry("1").fetch().await.unwrap().origin, Origin::Aged);
    settle().await;
    *value.lock().unwrap() = "new";
    source.commit("row", "1");
    for _ in 0..2 {
        assert_eq!(loading.get("1").await.unwrap().unwrap(), "new");
    }
}

#[tokio::test(start_paused = true)]
async fn a_caller_arrives_only_once_its_pass_has_ended() {
    let source = ManualSource::strict();
    let row = Row::cached(&source).await;
    let pages = row.pages().in_memory(10).unwrap();
    source.set(Passing::Held);
    let (early, early_loader) = row.start_page(&pages).await;
    let first = source.begin();
    row.commit("new");
    let (late, _) = row.start_page(&pages).await;

    // The early caller's load begins after the late one came, and reads the old row.
    first.succeed().await;
    settle().await;
    source.begin().succeed().await;
    settle().await;
    drop(early_loader);
    assert_eq!([early.await.unwrap(), late.await.unwrap()], ["old", "new"]);
}

#[tokio::test(start_paused = true)]
async fn a_caller_whose_pass_failed_shares_no_load_that_may_hit() {
    let (source, faults) = (ManualSource::strict(), Faults::new(1));
    let row = Row::cached(&source).await;
    let store = faults.wrap(Split::new(MemoryProvider::new(), LocalVersionStore::default()));
    let pages = row.pages().max_concurrent_loads(1).build(store, Utf8).unwrap();
    // With the store down, a caller whose pass succeeded has no fence either.
    faults.fail(Op::Any, When::Before, 1.0);
    let blocker = Caller::start(&pages, "other").await;
    let (early, _) = row.start_page(&pages).await;
    row.commit("new");
    source.set(Passing::Fails);
    let (late, _) = row.start_page(&pages).await;
    let (later, _) = row.start_page(&pages).await;
    assert_eq!(pages.stats().loads, 0, "all obey the cap");

    blocker.load("other").await;
    let values = [early.await.unwrap(), late.await.unwrap(), later.await.unwrap()];
    assert_eq!(values, ["old", "new", "new"]);
    assert_eq!(pages.stats().shared_loads, 1);
}

#[tokio::test(start_paused = true)]
async fn after_a_failed_pass_the_reads_of_lagging_inputs_miss() {
    let source = ManualSource::strict();
    let row = Row::cached(&source.lagging()).await;
    let pages = row.pages().source(&source).in_memory(10).unwrap();
    row.commit("new");
    source.set(Passing::Fails);
    assert_eq!(row.read().await.unwrap(), "old");
    assert_eq!(pages.get_or_load("home", || row.read()).await.unwrap(), "new");
}

#[tokio::test(start_paused = true)]
async fn a_call_waits_once_for_each_source() {
    let (source, other) = (ManualSource::strict(), ManualSource::strict());
    let row = Row::cached(&source).await;
    let names = Cache::builder("name").source(&other.lagging()).in_memory(10).unwrap();
    let pages = row.pages().derives_from(&names).source(&source).in_memory(10).unwrap();
    let load = async |keys: Vec<String>| {
        let value = row.read().await? + &names.get_or_load("1", gives("!")).await?;
        Ok::<_, Error>(keys.into_iter().map(move |key| (key, value.clone())))
    };
    let before = source.begun();
    row.commit("new");
    for calls in 1..=2 {
        assert_eq!(pages.get_many_or_load(&["a", "b", "c"], load).await.unwrap()["b"], "new!");
        assert_eq!((source.begun() - before, other.begun()), (calls, calls));
    }
    _ = pages.get_or_ticket("d").await.unwrap();
    assert_eq!((source.begun() - before, pages.stats().pass_waits), (3, 3));
    other.commit("name", "1");
    assert_eq!((pages.get_now("a"), pages.get("a").await.unwrap()), (None, None));
}

#[tokio::test(start_paused = true)]
async fn a_request_takes_its_pass_at_its_first_read() {
    let source = ManualSource::strict();
    let row = Row::cached(&source).await;
    let before = source.begun();
    row.commit("new");
    as_of_now(async {
        assert_eq!(source.begun(), before);
        assert_eq!(row.read().await.unwrap(), "new");
        row.commit("newer");
        assert_eq!((row.read().await.unwrap().as_str(), row.cache.get_now("1")), ("new", None));
    })
    .await;
    assert_eq!(source.begun(), before + 1);
    assert_eq!(row.read().await.unwrap(), "newer");
}

#[tokio::test(start_paused = true)]
async fn a_read_that_hands_up_no_fence_takes_a_pass_of_its_own() {
    let source = ManualSource::strict();
    let row = Row::cached(&source).await;
    let pages = row.pages().in_memory(10).unwrap();
    as_of_now(async {
        row.read().await.unwrap();
        row.commit("new");
        let page = pages.get_or_load("home", || untracked(row.read()));
        assert_eq!(page.await.unwrap(), "new");
    })
    .await;
}

#[tokio::test(start_paused = true)]
async fn a_caller_whose_pass_failed_shares_no_load_that_began_before_it() {
    let source = ManualSource::strict();
    let row = Row::cached(&source).await;
    let pages = row.pages().in_memory(10).unwrap();
    source.set(Passing::Fails);
    let (early, early_loader) = row.start_page(&pages).await;
    row.commit("new");
    let (late, _) = row.start_page(&pages).await;
    drop(early_loader);
    assert_eq!([early.await.unwrap(), late.await.unwrap()], ["old", "new"]);
}

#[tokio::test(start_paused = true)]
async fn a_request_takes_a_pass_of_each_source() {
    let new = Row::cached(&ManualSource::strict()).await;
    let busy = Row::cached(&ManualSource::strict()).await;
    // The number of the other source's next pass is one that this source has left behind.
    for _ in 0..3 {
        busy.read().await.unwrap();
    }
    busy.commit("new");
    as_of_now(async {
        new.read().await.unwrap();
        assert_eq!(busy.read().await.unwrap(), "new");
    })
    .await;
}
