//! Awkward keys, values, TTLs and batches.

use std::sync::Arc;

use cascache_core::{
    Bytes, Store,
    WriteOutcome::{Rejected, Stored, VersionMismatch},
    limits::{MAX_KEY_LEN, MAX_NAMESPACE_LEN},
};

use super::probe::{Probe, requiring, reserved, served, single};
use crate::suite::{
    inputs::{self, HOUR, LARGE_BATCH, LONG_TTLS, TINY_TTLS, unique},
    timing,
};

async fn assert_apart(probe: &Probe<impl Store>, names: &[String]) {
    for (number, name) in names.iter().enumerate() {
        assert!(probe.reserve(&probe.tag(name), HOUR).await.created, "tag {number} met another");
        probe.fill(&probe.entry(name), number.to_string()).await;
    }
    for (number, name) in names.iter().enumerate() {
        let key = probe.entry(name);
        let expected = Some(number.to_string().into());
        assert_eq!(probe.value(&key).await, expected, "key {number} met another");
        assert!(probe.fence(&key).await.is_some(), "key {number} has a value but no fence");
        probe.invalidate(&key).await;
        probe.assert_unfenced(&key, "a fence outlived its invalidation").await;
        assert!(probe.fence(&probe.tag(name)).await.is_some(), "tag {number} went with a key");
    }
}

pub async fn odd_keys_are_plain_text(store: Arc<impl Store>) {
    let probe = Probe::named(store, &format!("{} :{{}}*\r\n\0é", unique()));
    assert_apart(&probe, &inputs::odd_keys()).await;
}

pub async fn long_keys_stay_apart(store: Arc<impl Store>) {
    for name in [unique(), format!("{:n<MAX_NAMESPACE_LEN$}", unique())] {
        let probe = Probe::named(Arc::clone(&store), &name);
        assert_apart(&probe, &inputs::long_keys(MAX_KEY_LEN)).await;
    }
}

pub async fn binary_and_empty_values_come_back_unchanged(store: Arc<impl Store>) {
    let probe = Probe::new(store);
    let key = probe.entry("a");
    for (number, value) in inputs::odd_values().into_iter().enumerate() {
        probe.fill(&key, &value).await;
        assert!(probe.value(&key).await == Some(value), "value {number} changed");
    }
}

pub async fn an_oversized_write_never_leaves_the_old_value(store: Arc<impl Store>) {
    let probe = Probe::new(store);
    let (key, huge) = (probe.entry("a"), inputs::oversized());
    let fence = probe.fill(&key, "old").await;
    let outcome = probe.write(single(&key, fence, &huge, HOUR)).await;
    assert!(matches!(outcome, Stored | Rejected), "the write ended in {outcome:?}");
    if let Some(held) = probe.value(&key).await {
        assert!(outcome == Stored && held == huge, "{outcome:?} left {} bytes", held.len());
    }
}

pub async fn long_ttls_keep_the_entry(store: Arc<impl Store>) {
    for ttl in LONG_TTLS {
        for first in [ttl, HOUR] {
            let probe = Probe::new(Arc::clone(&store));
            let (key, tag) = (probe.entry("a"), probe.tag("a"));
            let tag_fence = reserved(&probe.reserve(&tag, first).await);
            let write = single(&key, reserved(&probe.reserve(&key, first).await), "kept", ttl);
            assert_eq!(probe.write(requiring(write, &tag, tag_fence)).await, Stored, "{ttl:?}");
            assert_eq!(probe.value(&key).await, Some("kept".into()), "with a TTL of {ttl:?}");
            assert_eq!(probe.fence(&tag).await, Some(tag_fence), "with a TTL of {ttl:?}");
        }
    }
}

pub async fn tiny_ttls_are_accepted_and_end(store: Arc<impl Store>) {
    let probe = Probe::new(store);
    let mut keys = Vec::new();
    for ttl in TINY_TTLS {
        let (entry, tag) = (probe.entry(&unique()), probe.tag(&unique()));
        assert!(probe.reserve(&tag, ttl).await.created);
        let write = single(&entry, probe.snapshot(&entry).await, "brief", ttl);
        assert_eq!(probe.write(write).await, Stored, "with a TTL of {ttl:?}");
        keys.push((entry, tag));
    }
    for (entry, tag) in &keys {
        timing::until_not("an entry", async || probe.value(entry).await.is_some()).await;
        timing::until_not("a fence", async || probe.fence(tag).await.is_some()).await;
    }
}

pub async fn empty_batches_do_nothing(store: Arc<impl Store>) {
    assert!(store.read(&[]).await.expect("read failed").is_empty());
    assert!(store.fences(&[]).await.expect("fences failed").is_empty());
    assert!(store.reserve(&[], HOUR).await.expect("reserve failed").is_empty());
    assert!(store.write(&[]).await.expect("write failed").is_empty());
    store.discard(&[]).await.expect("discard failed");
    store.invalidate(&[]).await.expect("invalidate failed");
}

pub async fn large_batches_keep_their_order(store: Arc<impl Store>) {
    let probe = Probe::new(Arc::clone(&store));
    let keys: Vec<_> = (0..LARGE_BATCH).map(|number| probe.entry(&number.to_string())).collect();
    let slots = store.reserve(&keys, HOUR).await.expect("reserve failed");
    assert_eq!(slots.len(), keys.len());
    let moved: Vec<_> = keys.iter().step_by(7).cloned().collect();
    store.invalidate(&moved).await.expect("invalidate failed");

    let write = |(key, slot)| single(key, reserved(slot), key.name(), HOUR);
    let writes: Vec<_> = keys.iter().zip(&slots).map(write).collect();
    let outcomes = store.write(&writes).await.expect("write failed");
    let fences = store.fences(&keys).await.expect("fences failed");
    let found = store.read(&keys).await.expect("read failed");
    assert_eq!([outcomes.len(), fences.len(), found.len()], [keys.len(); 3]);
    for (number, key) in keys.iter().enumerate() {
        let live = number % 7 != 0;
        let value = live.then(|| Bytes::from(number.to_string()));
        assert_eq!(outcomes[number], if live { Stored } else { VersionMismatch }, "at {number}");
        assert_eq!(fences[number], live.then(|| reserved(&slots[number])), "at {number}");
        assert_eq!(served(key, &found[number]), value, "at {number}");
    }

    probe.clear().await;
    let fences = store.fences(&keys).await.expect("fences failed");
    assert!(fences.iter().all(Option::is_none), "clear missed part of a large namespace");
}
