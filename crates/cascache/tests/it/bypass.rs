//! Reads inside `bypass`.

use cascache::{Cache, ValueOrTicket, WriteOutcome, bypass, tracked, untracked};
use cascache_testkit::TokioClock;
use tokio::time::{sleep, timeout};

use crate::{
    fixtures::{Caller, Db, SECOND, fails, fill, gives, settle},
    manual_source::ManualSource,
    value_tags::cached,
    world::worlds,
};

#[tokio::test(start_paused = true)]
async fn a_bypassed_read_neither_hits_nor_stores() {
    for world in worlds(|it| it.negative_ttl(60 * SECOND)) {
        let (cache, db) = (&world.caches[0], Db::with(&["a", "b"]));
        fill(cache, "a", "old").await;
        settle().await;
        assert_eq!(cached(cache, "a").await.unwrap(), "old");
        let loading = db.behind(cache);
        bypass(async {
            assert_eq!((cached(cache, "a").await, cache.get_now("a")), (None, None));
            assert!(cache.get_many(&["a"]).await.unwrap().found.is_empty());
            assert_eq!(db.read(cache, "a").await.unwrap(), "v1");
            assert_eq!(untracked(db.read(cache, "a")).await.unwrap(), "v1");
            assert_eq!(db.list(cache, &["a", "b", "c"]).await, "a=v1 b=v1");
            assert_eq!(loading.get("a").await.unwrap().unwrap(), "v1");
            let handle = cache.clone();
            let task = tokio::spawn(tracked(async move { cached(&handle, "a").await }));
            assert_eq!(task.await.unwrap(), None);
        })
        .await;
        assert_eq!(bypass(tracked(cached(cache, "a"))).await, None);
        assert_eq!(cache.stats().stored, 1);
        assert_eq!(cached(cache, "a").await.unwrap(), "old");
    }
}

#[tokio::test(start_paused = true)]
async fn a_bypassed_write_only_invalidates() {
    for world in worlds(|it| it) {
        let cache = &world.caches[0];
        fill(cache, "a", "old").await;
        let ValueOrTicket::Ticket(ticket) = bypass(cache.get_or_ticket("a")).await.unwrap() else {
            panic!("it was a hit");
        };
        assert_ne!(ticket.insert("draft".into()).await, WriteOutcome::Stored);
        let version = cache.snapshot_version("a").await.unwrap();
        let set = bypass(cache.set_if_version("a", "draft".into(), version)).await;
        assert_eq!(set.unwrap(), WriteOutcome::Disabled);
        assert_eq!(cached(cache, "a").await.unwrap(), "old");
        assert_eq!(bypass(cache.put("a", "draft".into())).await.unwrap(), WriteOutcome::Disabled);
        assert_eq!(cached(cache, "a").await, None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_bypassed_read_shares_no_load_and_no_error() {
    for world in worlds(|it| it.hold_errors(60 * SECOND, |_| true)) {
        let cache = &world.caches[0];
        let leader = Caller::start(cache, "a").await;
        assert_eq!(bypass(cache.get_or_load("a", gives("draft"))).await.unwrap(), "draft");
        assert_eq!(leader.load("v1").await, "v1");

        let inside = async || Ok::<_, cascache::Error>("draft".to_owned());
        let slow = async || {
            sleep(SECOND).await;
            inside().await
        };
        let (draft, other) = tokio::join!(bypass(cache.get_or_load("b", slow)), async {
            settle().await;
            let second = timeout(SECOND / 2, bypass(cache.get_or_load("b", gives("second")))).await;
            assert_eq!(second.expect("it waited for the first").unwrap(), "second");
            cache.get_or_load("b", gives("v1")).await
        });
        assert_eq!([draft.unwrap(), other.unwrap()], ["draft", "v1"]);

        bypass(cache.get_or_load("c", fails)).await.unwrap_err();
        assert_eq!(bypass(cache.get_or_load("c", inside)).await.unwrap(), "draft");
        fill(cache, "c", "v1").await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_bypass_reaches_every_layer_and_spoils_what_is_built_from_it() {
    for world in worlds(|it| it) {
        let (lower, db) = (&world.caches[0], Db::with(&["a"]));
        let build = |name| Cache::<String>::builder(name).clock(TokioClock::new());
        let top = build("top").in_memory(10).unwrap().with_loader(db.behind(lower));
        top.get("a").await.unwrap();
        db.set("a", "draft");
        assert_eq!(bypass(top.get("a")).await.unwrap().unwrap(), "draft");
        assert_eq!(top.get("a").await.unwrap().unwrap(), "v1");

        let pages = build("page").derives_from(lower).in_memory(10).unwrap();
        let page = pages.get_or_load("p", || bypass(lower.get_or_load("a", gives("draft")))).await;
        assert_eq!((page.unwrap().as_str(), cached(&pages, "p").await), ("draft", None));
    }
}

#[tokio::test(start_paused = true)]
async fn a_bypassed_read_of_a_strict_cache_waits_for_no_pass() {
    let source = ManualSource::strict();
    let cache = Cache::builder("user").source(&source).in_memory(10).unwrap();
    bypass(fill(&cache, "a", "draft")).await;
    assert_eq!((source.begun(), cached(&cache, "a").await), (0, None));
}

#[tokio::test(start_paused = true)]
async fn a_cancelled_future_is_dropped_inside_its_bypass() {
    struct ReadsWhenDropped<'a>(&'a Cache<String>, &'a mut Option<Option<String>>);
    impl Drop for ReadsWhenDropped<'_> {
        fn drop(&mut self) {
            *self.1 = Some(self.0.get_now("a"));
        }
    }
    let (cache, mut read) = (Cache::builder("user").in_memory(8).unwrap(), None);
    fill(&cache, "a", "v1").await;
    let cancelled = bypass(async {
        let _reads = ReadsWhenDropped(&cache, &mut read);
        sleep(2 * SECOND).await;
    });
    timeout(SECOND, cancelled).await.unwrap_err();
    assert_eq!(read, Some(None));
}
