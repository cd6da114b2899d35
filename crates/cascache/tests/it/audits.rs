//! Hits that are loaded again and compared.

use std::io;

use cascache::{Cache, CacheBuilder, Error, ErrorKind};
use cascache_testkit::TokioClock;
use tokio::time::{Instant, sleep};

use crate::{
    fixtures::{Db, Events, SECOND, fails, fill, gives, settle, unused},
    manual_source::{ManualSource, Passing},
    source::Steered,
    value_tags::{all_worlds, cached, tagged, warm},
    world::worlds,
};

fn audited(name: &str) -> CacheBuilder<String> {
    Cache::builder(name).clock(TokioClock::new()).audit_hits(1.0)
}

/// The audits and their failures, once every verdict is in.
async fn verdicts(cache: &Cache<String>) -> (u64, u64) {
    sleep(3 * SECOND).await;
    let stats = cache.stats();
    assert_eq!(stats.pending_audits, 0);
    (stats.audits, stats.audit_failures)
}

/// A hit on `old` whose loader gives `new`.
async fn differ(cache: &Cache<String>, old: &str) {
    assert_eq!(cache.get_or_load("k", gives("new")).await.unwrap(), old);
}

#[tokio::test(start_paused = true)]
async fn a_change_that_nothing_invalidates_is_reported_and_ended() {
    let events = Events::default();
    for world in worlds(|it| it.audit_hits(1.0).hooks(events.clone())) {
        let (a, b) = world.pair();
        fill(a, "k", "old").await;
        fill(a, "k", "old").await;
        assert_eq!(verdicts(a).await, (1, 0));
        let began = Instant::now();
        differ(a, "old").await;
        differ(a, "old").await;
        assert_eq!((began.elapsed().as_secs(), a.stats().pending_audits), (0, 1));
        assert_eq!(verdicts(a).await, (3, 1));
        events.saw("audit_failed k");
        assert_eq!((a.stats().hits, a.stats().misses), (3, 1));
        assert_eq!(cached(b, "k").await, None);
    }
}

#[tokio::test(start_paused = true)]
async fn an_invalidation_within_the_grace_period_explains_a_difference() {
    for world in all_worlds("audited", |it| tagged(it).audit_hits(1.0)) {
        let (a, b) = world.pair();
        for by_tag in [false, true] {
            warm(a, "k", "ada/old").await;
            differ(a, "ada/old").await;
            sleep(SECOND).await;
            if by_tag { b.invalidate_tag("ada").await } else { b.invalidate("k").await }.unwrap();
            warm(a, "k", "ada/old").await;
            assert_eq!(verdicts(a).await.1, 0);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_difference_counts_only_after_a_successful_sync() {
    let source = ManualSource::strict().lagging();
    let cache = audited("user").source(&source).in_memory(10).unwrap();
    fill(&cache, "k", "old").await;
    source.commit("user", "k");
    source.set(Passing::Fails);
    differ(&cache, "old").await;
    assert_eq!(verdicts(&cache).await, (1, 0));
    source.set(Passing::Succeeds);
    differ(&cache, "old").await;
    assert_eq!(verdicts(&cache).await, (2, 0));

    fill(&cache, "k", "next").await;
    differ(&cache, "next").await;
    assert_eq!(verdicts(&cache).await, (3, 1));
}

#[tokio::test(start_paused = true)]
async fn the_source_of_an_input_is_synced_too() {
    let (source, db) = (ManualSource::strict().lagging(), Db::with(&["a"]));
    let users = Cache::builder("user").source(&source).in_memory(10).unwrap();
    let pages = audited("page").derives_from(&users).in_memory(10).unwrap();
    let page =
        || pages.get_or_load_optional("k", async || Ok::<_, Error>(db.read(&users, "a").await));
    page().await.unwrap();
    db.set("a", "v2");
    source.commit("user", "a");
    assert_eq!(page().await.unwrap().unwrap(), "v1");
    assert_eq!(pages.stats().pending_audits, 1);
    assert_eq!(verdicts(&pages).await, (1, 0));
}

#[tokio::test(start_paused = true)]
async fn each_of_several_sources_is_synced() {
    let sources = [ManualSource::strict().lagging(), ManualSource::strict().lagging()];
    for written in &sources {
        let cache = audited("user").source(&sources[0]).source(&sources[1]).in_memory(10).unwrap();
        fill(&cache, "k", "old").await;
        written.commit("user", "k");
        differ(&cache, "old").await;
        assert_eq!(verdicts(&cache).await, (1, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_source_that_cannot_sync_gives_a_warning_and_no_alarm() {
    let (source, events) = (Steered::new(false), Events::default());
    let cache = audited("user").source(&source).hooks(events.clone()).in_memory(10).unwrap();
    fill(&cache, "k", "old").await;
    differ(&cache, "old").await;
    assert_eq!(verdicts(&cache).await, (1, 0));
    events.saw("warning");
}

#[tokio::test(start_paused = true)]
async fn a_loader_that_reads_a_cached_value_with_get_raises_no_alarm() {
    let source = ManualSource::strict();
    let cache = audited("user").source(&source).in_memory(10).unwrap();
    fill(&cache, "name", "Ada").await;
    for _ in 0..2 {
        cache.get_or_load_optional("k", || cache.get("name")).await.unwrap();
    }
    assert_eq!(verdicts(&cache).await, (1, 0));
}

#[tokio::test(start_paused = true)]
async fn batches_and_absences_are_audited_key_by_key() {
    for world in worlds(|it| it.audit_hits(1.0).negative_ttl(60 * SECOND)) {
        let (cache, db) = (&world.caches[0], Db::with(&["same", "changed", "gone", "cold"]));
        db.list(cache, &["same", "changed", "gone", "born", "none"]).await;
        db.set("changed", "v2");
        db.set("born", "v2");
        db.delete("gone");
        let keys = ["same", "changed", "gone", "born", "none", "cold"];
        assert_eq!(db.list(cache, &keys).await, "changed=v1 cold=v1 gone=v1 same=v1");
        assert_eq!(verdicts(cache).await, (5, 3));
        assert_eq!(db.list(cache, &keys).await, "born=v2 changed=v2 cold=v1 same=v1");
    }
}

#[tokio::test(start_paused = true)]
async fn an_audit_of_the_top_layer_asks_the_deepest_loader() {
    for world in worlds(|it| it) {
        let db = Db::with(&["k"]);
        let top = audited("top").in_memory(10).unwrap().with_loader(db.behind(&world.caches[0]));
        top.get("k").await.unwrap();
        db.set("k", "v2");
        assert_eq!(top.get("k").await.unwrap().unwrap(), "v1");
        assert_eq!(verdicts(top.cache()).await, (1, 1));
        assert_eq!(top.get("k").await.unwrap().unwrap(), "v2");
    }
}

#[tokio::test(start_paused = true)]
async fn an_audit_whose_loader_fails_leaves_the_caller_its_hit() {
    for world in worlds(|it| it.audit_hits(1.0).load_timeout(SECOND)) {
        let cache = &world.caches[0];
        fill(cache, "k", "old").await;
        assert_eq!(cache.get_or_load("k", fails).await.unwrap(), "old");
        assert_eq!(cache.try_get_or_load("k", fails).await.unwrap().unwrap(), "old");
        assert_eq!(cache.get_or_load("k", unused).await.unwrap(), "old");
        let hangs = std::future::pending::<io::Result<String>>;
        assert_eq!(cache.get_or_load("k", hangs).await.unwrap(), "old");
        assert_eq!((verdicts(cache).await, cache.stats().load_errors), ((0, 0), 4));
    }
}

#[tokio::test(start_paused = true)]
async fn the_share_of_audited_hits_is_the_one_that_was_asked_for() {
    for world in worlds(|it| it.audit_hits(0.25)) {
        let (cache, db) = (&world.caches[0], Db::with(&["k"]));
        for _ in 0..200 {
            db.read(cache, "k").await;
            db.list(cache, &["k"]).await;
            settle().await;
        }
        assert!((70..130).contains(&cache.stats().audits), "{:?}", cache.stats());
    }
    for fraction in [-0.1, 1.5, f64::NAN] {
        let error = audited("user").audit_hits(fraction).in_memory(10).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Config);
    }
}

#[tokio::test(start_paused = true)]
async fn a_comparison_that_panics_fails_its_own_call() {
    #[derive(Clone, Debug)]
    struct Touchy(u8);

    impl PartialEq for Touchy {
        fn eq(&self, _: &Self) -> bool {
            panic!("it cannot be compared")
        }
    }

    let cache = Cache::builder("user").audit_hits(1.0).in_memory(10).unwrap();
    let read = |row| {
        let cache = cache.clone();
        tokio::spawn(
            async move { cache.get_or_load("k", async || io::Result::Ok(Touchy(row))).await },
        )
    };
    read(1).await.unwrap().unwrap();
    assert!(read(2).await.unwrap_err().is_panic());
    assert_eq!(cache.get("k").await.unwrap().unwrap().0, 1);
}
