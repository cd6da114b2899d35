//! How fences are made to last without a write.

use std::sync::Arc;

use cascache_core::Store;

use super::probe::{Probe, reserved};
use crate::suite::{inputs::HOUR, timing};

pub async fn extended_fences_last_and_are_never_shortened(store: Arc<impl Store>) {
    let (probe, fences) = timing::within_ttl(async |ttl| {
        let probe = Probe::new(Arc::clone(&store));
        let mut fences = Vec::new();
        for key in [probe.entry("lasting"), probe.tag("lasting")] {
            let fence = reserved(&probe.reserve(&key, ttl).await);
            fences.push((key, fence));
        }
        for lasts in [HOUR, ttl] {
            store.extend_fences(&fences, lasts).await.expect("extend_fences failed");
        }
        probe.reserve(&probe.entry("brief"), ttl).await;
        (probe, fences)
    })
    .await;

    let brief = probe.entry("brief");
    timing::until_not("a fence", async || probe.fence(&brief).await.is_some()).await;
    timing::next_tick().await;
    for (key, fence) in fences {
        assert_eq!(probe.fence(&key).await, Some(fence), "an extended fence ended");
    }
}

pub async fn extending_brings_no_fence_back(store: Arc<impl Store>) {
    let probe = Probe::new(store);
    let mut fences = Vec::new();
    for name in ["gone", "replaced", "kept"] {
        fences.push((probe.entry(name), probe.fill(&probe.entry(name), "old").await));
    }
    let [gone, replaced, kept] = [0, 1, 2].map(|index| &fences[index].0);
    probe.invalidate(gone).await;
    probe.invalidate(replaced).await;
    let new = probe.fill(replaced, "new").await;

    for fences in [&[][..], &fences, &fences[2..]] {
        probe.store.extend_fences(fences, HOUR).await.expect("extend_fences failed");
    }
    probe.assert_unfenced(gone, "an invalidated fence came back").await;
    assert_eq!(probe.fence(replaced).await, Some(new), "a replaced fence came back");
    assert_eq!(probe.value(kept).await, Some("old".into()), "extending changed a value");
}
