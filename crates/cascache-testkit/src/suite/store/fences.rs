//! How fences begin, guard writes and end.

use std::{collections::HashSet, sync::Arc, time::Instant};

use cascache_core::{
    Store, Write,
    WriteOutcome::{Stored, VersionMismatch},
    wire,
};

use super::probe::{Probe, requiring, reserved, served, single};
use crate::suite::{
    inputs::{self, HOUR, unique},
    timing::{self, SECOND},
};

pub async fn only_reserve_creates_a_fence(store: Arc<impl Store>) {
    let probe = Probe::new(store);
    let (entry, tag) = (probe.entry("a"), probe.tag("a"));
    assert_eq!(probe.write(single(&entry, inputs::fence(), "v", HOUR)).await, VersionMismatch);
    for key in [entry, tag] {
        probe.assert_unfenced(&key, "a key that was never reserved has a fence").await;
        probe.invalidate(&key).await;
        let first = probe.reserve(&key, HOUR).await;
        let again = probe.reserve(&key, HOUR).await;
        assert_eq!((first.created, again.created), (true, false));
        assert_eq!(reserved(&again), reserved(&first));
        assert_eq!(probe.fence(&key).await, first.live_fence());
        assert_eq!(probe.read(&key).await.live_fence(), first.live_fence());
        assert_eq!(probe.value(&key).await, None);
    }
}

pub async fn a_write_under_the_live_fence_is_read_back(store: Arc<impl Store>) {
    let probe = Probe::new(store);
    let key = probe.entry("a");
    let fence = probe.snapshot(&key).await;
    for value in ["a long first value", "second"] {
        let write = single(&key, fence, value, HOUR);
        assert_eq!(probe.write(write.clone()).await, Stored);
        for slot in [probe.read(&key).await, probe.reserve(&key, HOUR).await] {
            assert_eq!((slot.live_fence(), slot.created), (Some(fence), false));
            assert_eq!(slot.frame.as_ref(), Some(&write.frame));
        }
        assert_eq!(probe.fence(&key).await, Some(fence));
    }
}

pub async fn a_write_that_lost_the_race_is_refused(store: Arc<impl Store>) {
    let probe = Probe::new(store);
    let key = probe.entry("a");
    let late = single(&key, probe.snapshot(&key).await, "old", HOUR);
    probe.invalidate(&key).await;
    assert_eq!(probe.write(late.clone()).await, VersionMismatch);
    probe.assert_unfenced(&key, "a refused write created a fence").await;

    probe.fill(&key, "new").await;
    assert_eq!(probe.write(late).await, VersionMismatch);
    assert_eq!(probe.value(&key).await, Some("new".into()), "a refused write did harm");
}

pub async fn an_invalidated_fence_never_comes_back(store: Arc<impl Store>) {
    let probe = Probe::new(store);
    let (key, mut seen) = (probe.entry("a"), HashSet::new());
    for _ in 0..20 {
        assert!(seen.insert(probe.fill(&key, "old").await), "an invalidated fence came back");
        probe.invalidate(&key).await;
        probe.assert_unfenced(&key, "a fence outlived its invalidation").await;
        assert_eq!(served(&key, &probe.reserve(&key, HOUR).await), None);
    }
}

pub async fn a_write_needs_the_fences_of_its_tags(store: Arc<impl Store>) {
    let probe = Probe::new(store);
    let (key, tag, other) = (probe.entry("a"), probe.tag("a"), probe.tag("b"));
    let write = single(&key, probe.snapshot(&key).await, "v", HOUR);
    let write = requiring(write, &other, probe.snapshot(&other).await);
    let late = requiring(write.clone(), &tag, probe.snapshot(&tag).await);

    probe.invalidate(&tag).await;
    assert_eq!(probe.write(late.clone()).await, VersionMismatch);
    probe.assert_unfenced(&tag, "a write created a tag's fence").await;
    let current = requiring(write, &tag, probe.snapshot(&tag).await);
    assert_eq!(probe.write(late).await, VersionMismatch);
    assert_eq!(probe.value(&key).await, None);
    assert_eq!(probe.write(current).await, Stored);
}

pub async fn a_batch_frame_needs_the_fences_of_its_members(store: Arc<impl Store>) {
    let probe = Probe::new(store);
    let (key, members) = (probe.namespace.batch(["a", "b"]), [probe.entry("a"), probe.entry("b")]);
    let prepare = async || {
        let (mut frames, mut requires) = (Vec::new(), Vec::new());
        for member in &members {
            let fence = probe.snapshot(member).await;
            frames.push(single(member, fence, "v", HOUR).frame);
            requires.push((member.clone(), fence));
        }
        let frame = wire::batch(&key, &frames, usize::MAX).expect("the frame is valid");
        let mut write = Write::new(key.clone(), None, frame, HOUR);
        write.requires = requires;
        write
    };

    let late = prepare().await;
    probe.invalidate(&members[1]).await;
    assert_eq!(probe.write(late).await, VersionMismatch);
    assert_eq!(probe.read(&key).await.frame, None);

    let current = prepare().await;
    assert_eq!(probe.write(current.clone()).await, Stored);
    let slot = probe.read(&key).await;
    assert_eq!((slot.live_fence(), slot.frame.as_ref()), (None, Some(&current.frame)));
    probe.store.discard(&[(key.clone(), current.frame)]).await.expect("discard failed");
    assert_eq!(probe.read(&key).await.frame, None, "a discarded batch frame is still there");
}

pub async fn invalidate_and_free_ends_fences_and_values(store: Arc<impl Store>) {
    let probe = Probe::new(store);
    let (keys, other) = ([probe.entry("a"), probe.tag("b"), probe.entry("c")], probe.entry("d"));
    probe.fill(&keys[0], "old").await;
    probe.snapshot(&keys[1]).await;
    probe.fill(&other, "kept").await;

    let unfreed = probe.store.invalidate_and_free(&keys).await.expect("invalidate_and_free failed");
    assert!(unfreed.is_none(), "a frame could not be removed: {unfreed:?}");
    for key in &keys {
        probe.assert_unfenced(key, "a fence outlived invalidate_and_free").await;
    }
    assert_eq!(probe.value(&other).await, Some("kept".into()));
}

pub async fn a_discarded_frame_is_gone(store: Arc<impl Store>) {
    let probe = Probe::new(store);
    let (key, other) = (probe.entry("a"), probe.entry("b"));
    probe.fill(&key, "unusable").await;
    probe.fill(&other, "kept").await;
    let frames = [(key.clone(), probe.read(&key).await.frame.expect("the frame was stored"))];
    for _ in 0..2 {
        probe.store.discard(&frames).await.expect("discard failed");
        assert_eq!(probe.value(&key).await, None);
    }
    assert_eq!(probe.value(&other).await, Some("kept".into()));
    probe.fill(&key, "healed").await;
    assert_eq!(probe.value(&key).await, Some("healed".into()));
}

pub async fn clear_ends_every_fence_of_the_namespace(store: Arc<impl Store>) {
    let probe = Probe::new(store);
    probe.clear().await;
    let (filled, loading, tag) = (probe.entry("a"), probe.entry("b"), probe.tag("c"));
    for _ in 0..2 {
        let old = [probe.fill(&filled, "old").await, probe.snapshot(&tag).await];
        let in_flight = single(&loading, probe.snapshot(&loading).await, "old", HOUR);
        probe.clear().await;

        for key in [&filled, &loading, &tag] {
            probe.assert_unfenced(key, "a fence outlived clear").await;
        }
        assert_eq!(probe.write(in_flight.clone()).await, VersionMismatch);
        for key in [&filled, &tag, &loading] {
            assert!(!old.contains(&probe.snapshot(key).await), "a cleared fence came back");
            assert_eq!(probe.value(key).await, None);
        }
        assert_eq!(probe.write(in_flight).await, VersionMismatch);
    }
}

pub async fn clear_touches_nothing_outside_the_namespace(store: Arc<impl Store>) {
    let stem = unique();
    // Read as a pattern, each of the later names matches the first.
    let endings = ["abc", "", "abc:", "ABC", "ab*", "a?c", "[a]", "ab%", "a_c", "ab\\", "{a}"];
    let probes = endings.map(|end| Probe::named(Arc::clone(&store), &format!("{stem}{end}")));
    for probe in &probes {
        probe.fill(&probe.entry("a"), "kept").await;
    }
    for (probe, ending) in probes.iter().zip(endings).rev() {
        let key = probe.entry("a");
        assert_eq!(probe.value(&key).await, Some("kept".into()), "{ending:?} went with another");
        probe.clear().await;
        assert_eq!(probe.value(&key).await, None, "{ending:?} outlived its clear");
    }
}

pub async fn an_expired_reservation_refuses_its_write(store: Arc<impl Store>) {
    let probe = Probe::new(store);
    let (key, start) = (probe.entry("a"), Instant::now());
    let old = reserved(&probe.reserve(&key, SECOND).await);
    timing::lasts("a fence", start, SECOND, async || probe.fence(&key).await.is_some()).await;
    assert_eq!(probe.write(single(&key, old, "old", HOUR)).await, VersionMismatch);
    assert_ne!(probe.snapshot(&key).await, old, "an expired fence came back");
}

pub async fn a_write_makes_its_fences_outlast_it(store: Arc<impl Store>) {
    let (probe, tag_fence, outcomes) = timing::within_ttl(async |ttl| {
        let probe = Probe::new(Arc::clone(&store));
        let tag = probe.tag("shared");
        let tag_fence = reserved(&probe.reserve(&tag, ttl).await);
        let mut outcomes = Vec::new();
        // The brief write comes last, and must not shorten the tag that both depend on.
        for (key, lasts) in [(probe.entry("lasting"), HOUR), (probe.entry("brief"), ttl)] {
            let write = single(&key, reserved(&probe.reserve(&key, ttl).await), "v", lasts);
            outcomes.push(probe.write(requiring(write, &tag, tag_fence)).await);
        }
        (probe, tag_fence, outcomes)
    })
    .await;
    assert_eq!(outcomes, [Stored, Stored]);

    let brief = probe.entry("brief");
    timing::until_not("an entry", async || probe.value(&brief).await.is_some()).await;
    timing::next_tick().await;
    assert_eq!(probe.value(&probe.entry("lasting")).await, Some("v".into()), "the entry ended");
    assert_eq!(probe.fence(&probe.tag("shared")).await, Some(tag_fence), "its tag ended");
}
