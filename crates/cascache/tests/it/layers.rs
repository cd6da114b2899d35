//! Loading caches stacked on each other.

use std::time::Duration;

use cascache::{Cache, LoadingCache, LocalVersionStore, Split, codec::Utf8};
use cascache_testkit::{Faults, MemoryProvider, Op, TokioClock, When};
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use crate::{
    fixtures::{Db, SECOND, listed},
    world::Configure,
};

/// Values in memory over frames in memory over frames behind `faults`, with `db` under them all.
struct Stack {
    layers: [LoadingCache<String>; 3],
    faults: Faults,
    db: Db,
}

impl Stack {
    /// The deepest layer has `ttl`; the others would keep values for a minute.
    fn new(ttl: Duration) -> Self {
        let (db, faults, clock) = (Db::with(&["a", "b"]), Faults::new(0), TokioClock::new());
        let builder = |ttl| Cache::<String>::builder("user").clock(clock).ttl(ttl);
        let store = |faults: &Faults| {
            Split::new(MemoryProvider::new(), faults.wrap(LocalVersionStore::default()))
        };
        let deep = builder(ttl).build(store(&faults), Utf8).unwrap().with_loader(db.clone());
        let middle = builder(60 * SECOND).build(store(&Faults::new(0)), Utf8).unwrap();
        let middle = middle.with_loader(deep.clone());
        let top = builder(60 * SECOND).in_memory(8).unwrap().with_loader(middle.clone());
        Self { layers: [top, middle, deep], faults, db }
    }

    fn top(&self) -> &LoadingCache<String> {
        &self.layers[0]
    }

    /// What each layer holds, from the top down.
    async fn held(&self, key: &str) -> String {
        let mut held = Vec::new();
        for layer in &self.layers {
            held.push(layer.cache().get(key).await.unwrap().unwrap_or_else(|| "-".into()));
        }
        held.join(" ")
    }
}

#[tokio::test(start_paused = true)]
async fn a_read_fills_every_layer_and_every_invalidation_empties_them() {
    let stack = Stack::new(60 * SECOND);
    let top = stack.top();
    for way in 0..4 {
        let found = top.entries(&["a", "b", "x"]).tags(["t"]).get().await.unwrap();
        assert_eq!(listed(found), "a=v1 b=v1");
        assert_eq!(stack.held("a").await, "v1 v1 v1");
        match way {
            0 => top.invalidate("a").await,
            1 => top.invalidate_many(&["a", "b"]).await,
            2 => top.invalidate_tag("t").await,
            _ => top.clear().await,
        }
        .unwrap();
        assert_eq!(stack.held("a").await, "- - -");
    }
    assert_eq!(stack.db.queries(), ["a,b,x", "a,x", "a,b,x", "a,b,x"]);
}

#[tokio::test(start_paused = true)]
async fn a_read_during_an_invalidation_cannot_refill_an_upper_layer_with_the_old_value() {
    let stack = Stack::new(60 * SECOND);
    stack.top().get("a").await.unwrap();
    stack.db.set("a", "v2");
    let mut delete = stack.faults.pause(Op::Delete, When::Before);
    let read = async {
        delete.reached().await;
        stack.top().get("a").await.unwrap();
        delete.release();
    };
    tokio::join!(stack.top().invalidate("a"), read).0.unwrap();
    assert_eq!(stack.top().get("a").await.unwrap().unwrap(), "v2");
}

#[tokio::test(start_paused = true)]
async fn while_a_deep_layer_cannot_be_invalidated_no_layer_serves_the_key() {
    let stack = Stack::new(60 * SECOND);
    stack.top().get("a").await.unwrap();
    stack.db.set("a", "v2");
    stack.faults.fail(Op::Delete, When::Before, 1.0);
    stack.top().invalidate("a").await.unwrap_err();
    assert_eq!(stack.top().get("a").await.unwrap().unwrap(), "v2");

    stack.faults.heal();
    sleep(SECOND).await;
    stack.top().get("a").await.unwrap();
    assert_eq!(stack.held("a").await, "v2 v2 v2");
}

#[tokio::test(start_paused = true)]
async fn a_copy_never_outlives_the_entry_that_it_came_from() {
    let stack = Stack::new(10 * SECOND);
    stack.layers[2].get("a").await.unwrap();
    sleep(9 * SECOND).await;
    stack.top().get("a").await.unwrap();
    assert_eq!(stack.held("a").await, "v1 v1 v1");
    sleep(SECOND).await;
    assert_eq!(stack.held("a").await, "- - -");
}

#[tokio::test(start_paused = true)]
async fn a_tag_that_only_a_deep_entry_has_still_covers_reads_from_the_top() {
    let stack = Stack::new(60 * SECOND);
    stack.layers[2].entry("a").tags(["t"]).get().await.unwrap();
    assert_eq!(stack.top().get("a").await.unwrap().unwrap(), "v1");
    stack.db.set("a", "v2");
    stack.top().invalidate_tag("t").await.unwrap();
    assert_eq!(stack.top().get("a").await.unwrap().unwrap(), "v2");
}

#[tokio::test(start_paused = true)]
async fn put_writes_through_every_layer() {
    let stack = Stack::new(10 * SECOND);
    stack.top().get("a").await.unwrap();
    stack.top().put("a", "v2".into()).await.unwrap();
    assert_eq!(stack.held("a").await, "v2 v2 v2");
    sleep(10 * SECOND).await;
    assert_eq!(stack.held("a").await, "- - -");
}

fn in_memory(options: impl Configure) -> Cache<String> {
    options(Cache::builder("user").clock(TokioClock::new())).in_memory(8).unwrap()
}

#[tokio::test(start_paused = true)]
async fn every_handle_of_the_top_cache_reaches_every_lower_layer() {
    let db = Db::with(&["a"]);
    let (top, lower) = (in_memory(|it| it), [in_memory(|it| it), in_memory(|it| it)]);
    let older_handle = top.clone();
    let stacks = lower.each_ref().map(|lower| top.with_loader(db.behind(lower)));
    // Neither a layer that comes twice nor a cache under itself may trap the walk.
    top.with_loader(stacks[0].clone());
    top.with_loader(db.behind(&lower[0]));

    for (version, stack) in ["v2", "v3"].into_iter().zip(&stacks) {
        stack.get("a").await.unwrap();
        db.set("a", version);
        older_handle.invalidate("a").await.unwrap();
        assert_eq!(stack.get("a").await.unwrap().unwrap(), version);
        older_handle.invalidate("a").await.unwrap();
    }
    assert_eq!(lower[0].stats().invalidations, 4);
}

#[tokio::test(start_paused = true)]
async fn no_layer_keeps_a_value_that_is_aged_or_uncached_deep_down() {
    let aged = in_memory(|it| it.ttl(SECOND).serve_stale(5 * SECOND));
    for deep in [aged, in_memory(|it| it.ttl_from(|_| Duration::ZERO))] {
        let db = Db::with(&["a"]);
        let middle = in_memory(|it| it).with_loader(db.behind(&deep));
        let top = in_memory(|it| it).with_loader(middle);
        top.put("a", "v1".into()).await.unwrap();
        sleep(2 * SECOND).await;
        assert_eq!(top.cache().get("a").await.unwrap(), None);
        assert_eq!(top.get("a").await.unwrap().unwrap(), "v1");
        assert_eq!(top.cache().get("a").await.unwrap(), None);
    }
}

#[tokio::test(start_paused = true)]
async fn readers_of_a_value_that_cannot_be_copied_up_do_not_queue_behind_each_other() {
    let stack = Stack::new(60 * SECOND);
    stack.layers[2].entry("a").tags(["t"]).get().await.unwrap();
    stack.faults.delay(Op::Any, SECOND / 100);
    let began = Instant::now();
    for read in join_all((0..100).map(|_| stack.layers[1].get("a"))).await {
        assert_eq!(read.unwrap().unwrap(), "v1");
    }
    assert!(began.elapsed() < SECOND / 10, "{:?} of paused time", began.elapsed());
}
