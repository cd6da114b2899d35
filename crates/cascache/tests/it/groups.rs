//! Tags and `clear`.

use cascache::{Cache, ErrorKind, WriteOutcome};
use cascache_testkit::{Op, When};
use tokio::time::sleep;

use crate::{
    fixtures::{Caller, Db, SECOND, fill, gives, listed, settle},
    world::{Topology, world, worlds},
};

async fn fill_tagged(cache: &Cache<String>, key: &str, tags: &[&str], value: &str) {
    assert_eq!(cache.entry(key).tags(tags).get_or_load(gives(value)).await.unwrap(), value);
}

#[tokio::test(start_paused = true)]
async fn a_tag_invalidates_its_entries_for_reads_that_name_no_tag() {
    for world in worlds(|it| it) {
        let (here, there) = world.pair();
        fill_tagged(here, "a", &["red"], "v1").await;
        fill_tagged(here, "b", &["blue", "red"], "v1").await;
        fill_tagged(here, "c", &["blue"], "v1").await;
        fill(here, "red", "v1").await;
        let all = ["a", "b", "c", "red"];
        assert!(here.get_many(&all).await.unwrap().missing.is_empty());

        there.invalidate_tag("red").await.unwrap();
        // The tag's new fence must not revive what carried the old one.
        fill_tagged(there, "d", &["red"], "v1").await;
        assert_eq!(here.get("a").await.unwrap(), None);
        assert_eq!(listed(here.get_many(&all).await.unwrap().found), "c=v1 red=v1");
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_honours_all_of_an_entrys_tags_whichever_it_names() {
    let tags = ["blue", "red"];
    for (named, ended) in [(&tags[..], "blue"), (&tags[..], "red"), (&tags[..1], "red")] {
        for world in worlds(|it| it) {
            let (here, there) = world.pair();
            fill_tagged(here, "a", &tags, "v1").await;
            there.invalidate_tag(ended).await.unwrap();
            // The tag has a fence again, but not the entry's.
            fill_tagged(there, "b", &tags, "v1").await;
            fill_tagged(here, "a", named, "v2").await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_named_tag_that_was_read_before_the_entry_was_written_does_not_end_it() {
    let world = world(Topology::SharedStore, |it| it);
    let (here, there) = world.pair();
    let value = world.faults[0].pause(Op::Get, When::Before);
    let reader = Caller::tagged(here, "a", &["t"]).await;
    assert_eq!(world.faults[0].calls(Op::Read), 1, "the tag has been read, and has no fence");
    fill_tagged(there, "a", &["t"], "v1").await;
    value.release();
    assert_eq!(reader.shared().await.unwrap(), "v1");
}

#[tokio::test(start_paused = true)]
async fn a_tag_or_a_clear_fences_off_loads_in_flight() {
    for clears in [false, true] {
        for world in worlds(|it| it) {
            let (here, there) = world.pair();
            let slow = Caller::tagged(here, "a", &["t"]).await;
            if clears { there.clear().await } else { there.invalidate_tag("t").await }.unwrap();
            let later = Caller::tagged(here, "a", &["t"]).await;

            slow.load("v1").await;
            assert_eq!(here.get("a").await.unwrap(), None);
            assert_eq!(later.load("v2").await, "v2");
            assert_eq!(here.get("a").await.unwrap().unwrap(), "v2");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_call_with_a_tag_takes_no_entry_or_load_without_it() {
    for world in worlds(|it| it) {
        let cache = &world.caches[0];
        fill_tagged(cache, "a", &["old"], "v1").await;
        fill_tagged(cache, "a", &["new"], "v2").await;
        cache.invalidate_tag("old").await.unwrap();
        assert_eq!(cache.get("a").await.unwrap(), None);

        let _untagged = Caller::start(cache, "b").await;
        assert!(Caller::tagged(cache, "b", &["t"]).await.is_loading());
    }
}

#[tokio::test(start_paused = true)]
async fn a_refresh_that_names_no_tag_keeps_the_entry_in_its_groups() {
    for world in worlds(|it| it.ttl(SECOND).serve_stale(60 * SECOND)) {
        let cache = &world.caches[0];
        fill_tagged(cache, "a", &["t"], "v1").await;
        sleep(SECOND).await;
        cache.entry("a").ttl(60 * SECOND).get_or_load(gives("v2")).await.unwrap();
        cache.invalidate_tag("t").await.unwrap();
        assert_eq!(cache.get("a").await.unwrap(), None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_fill_by_hand_takes_its_tags_from_the_snapshot() {
    for world in worlds(|it| it) {
        let cache = &world.caches[0];
        let plain = cache.snapshot_version("a").await.unwrap();
        let too_late = cache.entry("a").tags(["t"]).set_if_version("v1".into(), plain).await;
        assert_eq!(too_late.unwrap_err().kind(), ErrorKind::InvalidInput);

        let tagged = cache.entry("a").tags(["t"]).snapshot_version().await.unwrap();
        let write = || cache.set_if_version("a", "v1".into(), tagged.clone());
        assert_eq!(write().await.unwrap(), WriteOutcome::Stored);
        cache.invalidate_tag("t").await.unwrap();
        assert_eq!(write().await.unwrap(), WriteOutcome::VersionMismatch);
        assert_eq!(cache.get("a").await.unwrap(), None);
    }
}

#[tokio::test(start_paused = true)]
async fn a_tag_whose_fence_is_evicted_or_cannot_be_read_is_never_a_hit() {
    let world = world(Topology::SharedStore, |it| it);
    let (cache, faults) = (&world.caches[0], &world.faults[0]);
    fill_tagged(cache, "a", &["t"], "v1").await;

    let key_check = faults.pause(Op::Read, When::Before);
    let mut tag_check = faults.pause(Op::Read, When::Before);
    let sabotage = async {
        settle().await;
        key_check.release();
        tag_check.reached().await;
        faults.fail_next(Op::Read, When::Before);
        tag_check.release();
    };
    assert_eq!(tokio::join!(cache.get("a"), sabotage).0.unwrap(), None);
    assert!(cache.get("a").await.unwrap().is_some());

    world.evict_fence("#t").await;
    assert_eq!(cache.get("a").await.unwrap(), None);
}

#[tokio::test(start_paused = true)]
async fn invalidating_a_tag_is_one_call_and_untagged_reads_pay_nothing() {
    let world = world(Topology::SharedStore, |it| it);
    let (cache, faults) = (&world.caches[0], &world.faults[0]);
    let keys: Vec<_> = (0..1000).map(|key| key.to_string()).collect();
    let db = Db::with(&keys.iter().map(String::as_str).collect::<Vec<_>>());
    cache.entries(&keys).tags(["t"]).get_or_load(|missing| db.many(missing)).await.unwrap();
    fill(cache, "untagged", "v1").await;

    faults.reset_calls();
    cache.invalidate_tag("t").await.unwrap();
    assert_eq!(faults.calls(Op::Any), 1);
    cache.get("untagged").await.unwrap().unwrap();
    assert_eq!((faults.calls(Op::Get), faults.calls(Op::Read)), (1, 1));
    assert_eq!(cache.get_many(&keys).await.unwrap().missing, keys);
}

#[tokio::test(start_paused = true)]
async fn a_tag_lasts_as_long_as_its_longest_entry_and_then_expires() {
    use cascache::core::VersionStore;
    let world = world(Topology::SharedStore, |it| it.reservation_ttl(SECOND));
    let cache = &world.caches[0];
    for (key, ttl) in [("long", 10 * SECOND), ("short", 2 * SECOND)] {
        cache.entry(key).ttl(ttl).tags(["t"]).get_or_load(gives("v1")).await.unwrap();
    }
    sleep(9 * SECOND).await;
    assert!(cache.get("long").await.unwrap().is_some());
    sleep(SECOND).await;
    assert_eq!(world.fences.read(&["cas:4:user#t"]).await.unwrap(), [None]);
}

#[tokio::test(start_paused = true)]
async fn clear_ends_every_entry_frame_and_absence() {
    for world in worlds(|it| it.batch_entries(true).negative_ttl(60 * SECOND)) {
        let ((here, there), db) = (world.pair(), Db::with(&["a", "b"]));
        assert_eq!(db.list(here, &["a", "b", "c"]).await, "a=v1 b=v1");
        ["a", "b", "c"].iter().for_each(|key| db.set(key, "v2"));
        there.clear().await.unwrap();
        assert_eq!(db.list(here, &["a", "b", "c"]).await, "a=v2 b=v2 c=v2");
    }
}
