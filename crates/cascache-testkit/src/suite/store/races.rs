//! Calls that overlap or are dropped.

use std::{collections::HashSet, slice, sync::Arc};

use cascache_core::Store;

use super::probe::{Probe, reserved, served, single};
use crate::suite::{
    inputs::{HOUR, numbered},
    timing::{self, CANCELLATIONS},
};

pub async fn concurrent_reservations_agree_on_one_fence(store: Arc<impl Store>) {
    for name in numbered(10) {
        let probe = Probe::new(Arc::clone(&store));
        let key = probe.entry(&name);
        let slots = timing::race(8, |_| {
            let (probe, key) = (probe.clone(), key.clone());
            async move { probe.reserve(&key, HOUR).await }
        })
        .await;
        let live = probe.fence(&key).await;
        assert!(slots.iter().all(|slot| Some(reserved(slot)) == live), "callers disagree");
        assert_eq!(slots.iter().filter(|slot| slot.created).count(), 1, "one caller creates it");
    }
}

pub async fn a_racing_write_never_undoes_an_invalidation(store: Arc<impl Store>) {
    let probe = Probe::new(store);
    timing::race(4, |_| {
        let probe = probe.clone();
        async move {
            let (key, mut dead) = (probe.entry("a"), HashSet::new());
            for _ in 0..40 {
                let fence = probe.snapshot(&key).await;
                assert!(dead.insert(fence), "reserve returned an invalidated fence");
                let write = probe.write(single(&key, fence, "v", HOUR));
                futures_util::future::join(write, probe.invalidate(&key)).await;
                let live = probe.read(&key).await.live_fence();
                assert!(live.is_none_or(|live| !dead.contains(&live)), "a fence came back");
            }
        }
    })
    .await;
}

pub async fn a_cancelled_call_never_answers_the_next(store: Arc<impl Store>) {
    let probe = Probe::new(Arc::clone(&store));
    let (dropped, next, scratch) = (probe.entry("a"), probe.entry("b"), probe.entry("c"));
    let write = single(&dropped, probe.fill(&dropped, "dropped").await, "dropped", HOUR);
    let fence = probe.fill(&next, "next").await;
    let check = async || assert_eq!(probe.value(&next).await, Some("next".into()));
    for round in 0..CANCELLATIONS {
        timing::cancel(round, store.read(slice::from_ref(&dropped))).await;
        check().await;
        timing::cancel(round, store.fences(slice::from_ref(&dropped))).await;
        assert_eq!(probe.fence(&next).await, Some(fence));
        timing::cancel(round, store.reserve(slice::from_ref(&scratch), HOUR)).await;
        assert_eq!(served(&next, &probe.reserve(&next, HOUR).await), Some("next".into()));
        timing::cancel(round, store.write(slice::from_ref(&write))).await;
        check().await;
        timing::cancel(round, store.invalidate(slice::from_ref(&scratch))).await;
        check().await;
    }
}
