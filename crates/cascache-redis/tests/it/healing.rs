//! Keys that hold something that the store did not write.

use std::slice;

use cascache_core::{Provider, Split, StorageKey, Store, VersionStore, WriteOutcome, wire};
use cascache_servers::{Redis, Reply};
use cascache_testkit::{Faults, Op, When};

use crate::{
    deployments::{cluster, connect, standalone},
    entries::{HOUR, fence, key, keys, reserve, write},
    replicas::{cache, fill},
};

/// Commands that leave something unusable under `key`.
async fn spoilers(store: &impl Store, key: &StorageKey) -> Vec<Vec<Vec<u8>>> {
    let other = crate::entries::key("other");
    let live = reserve(store, &other).await;
    let frame = wire::reservation(key, live).to_vec();
    let changed = |at: usize| {
        let mut frame = frame.clone();
        frame[at] ^= 0x40;
        frame
    };
    let strings = [
        Vec::new(),
        b"plain text".to_vec(),
        frame[..frame.len() - 1].to_vec(),
        wire::reservation(&other, live).to_vec(),
        changed(4),
        changed(5),
        changed(wire::FENCE_OFFSET),
    ];
    let command = |name: &str, value| vec![name.into(), key.as_str().into(), value];
    let sets = strings.into_iter().map(|value| command("SET", value));
    sets.chain([command("LPUSH", frame.clone()), command("SADD", frame.clone())]).collect()
}

fn spoil(redis: &Redis, key: &StorageKey, spoiler: &[Vec<u8>]) {
    redis.command(&["DEL", key.as_str()]);
    assert!(!matches!(redis.try_command(spoiler).unwrap(), Reply::Error(_)));
}

#[tokio::test]
async fn unusable_data_has_no_fence_and_a_reservation_replaces_it() {
    let (store, redis) = standalone().await;
    let keys = keys("", 2);
    for spoiler in spoilers(&store, &keys[0]).await {
        for keys in [&keys[..1], &keys[..]] {
            spoil(&redis, &keys[0], &spoiler);
            assert_eq!(store.read(keys).await.unwrap()[0].live_fence(), None);
            assert_eq!(store.fences(keys).await.unwrap()[0], None);
            assert_eq!(store.version_store().read(&[keys[0].as_str()]).await.unwrap(), [None]);

            let slot = store.reserve(keys, HOUR).await.unwrap().remove(0);
            assert!(slot.created);
            assert_eq!(fence(&store, &keys[0]).await, slot.live_fence());
        }
    }
}

#[tokio::test]
async fn a_cache_misses_on_unusable_data_and_heals_it() {
    let (store, redis) = standalone().await;
    let (users, key) = (cache(store.clone()), key("42"));
    for spoiler in spoilers(&store, &key).await {
        spoil(&redis, &key, &spoiler);
        assert_eq!(users.get("42").await.unwrap(), None);
        assert_eq!(redis.command(&["EXISTS", key.as_str()]), Reply::Integer(0));

        spoil(&redis, &key, &spoiler);
        fill(&users, "42", "ann").await;
    }
}

#[tokio::test]
async fn a_write_over_another_type_is_refused() {
    let (store, redis) = standalone().await;
    let key = key("42");
    let fence = reserve(&store, &key).await;
    redis.command(&["DEL", key.as_str()]);
    redis.command(&["LPUSH", key.as_str(), "item"]);
    assert_eq!(write(&store, &key, fence).await, WriteOutcome::VersionMismatch);
    assert_eq!(store.provider().get(key.as_str()).await.unwrap(), None);
}

#[tokio::test]
async fn discard_spares_a_key_that_has_changed() {
    let (store, redis) = standalone().await;
    let key = key("42");
    redis.command(&["SET", key.as_str(), "garbage"]);
    let seen = store.read(slice::from_ref(&key)).await.unwrap().remove(0).frame.unwrap();
    let replaced = reserve(&store, &key).await;

    store.discard(&[(key.clone(), seen)]).await.unwrap();
    assert_eq!(fence(&store, &key).await, Some(replaced));
}

#[tokio::test]
async fn a_split_cache_that_heals_late_leaves_the_good_value() {
    let ((store, redis), faults) = (standalone().await, Faults::new(1));
    let slow = cache(Split::new(faults.wrap(store.provider()), store.version_store()));
    let other = cache(Split::new(store.provider(), store.version_store()));
    redis.command(&["SET", key("42").as_str(), "garbage"]);

    let mut healing = faults.pause(Op::Delete, When::Before);
    let (missed, ()) = tokio::join!(slow.get("42"), async {
        healing.reached().await;
        fill(&other, "42", "ann").await;
        healing.release();
    });
    assert_eq!(missed.unwrap(), None);
    assert_eq!(slow.get("42").await.unwrap().unwrap(), "ann");
}

#[tokio::test]
async fn a_split_reports_a_value_that_it_could_not_free() {
    let ((fences, _redis), values) = (standalone().await, Redis::start());
    let users = cache(Split::new(connect(&values.url()).await.provider(), fences.version_store()));
    fill(&users, "42", "old").await;
    values.command(&["ACL", "SETUSER", "default", "-del"]);

    users.invalidate("42").await.unwrap();
    assert_eq!(values.command(&["EXISTS", key("42").as_str()]), Reply::Integer(1));
    assert_eq!((users.stats().store_errors, users.stats().failed_invalidations), (1, 0));
    assert_eq!(users.get("42").await.unwrap(), None);
}

#[tokio::test]
async fn values_that_look_like_pubsub_messages_shift_no_replies() {
    let ((alone, _redis), (clustered, _cluster)) = (standalone().await, cluster().await);
    for provider in [alone.provider(), clustered.provider()] {
        for word in ["message", "pmessage", "smessage", "subscribe", "unsubscribe", "pubsub"] {
            for key in ["lookalike", "{tagged}lookalike"] {
                provider.set(cascache_core::Item::new(key, word.into(), HOUR)).await.unwrap();
                for count in 1..=6 {
                    let values = provider.get_many(&vec![key; count]).await.unwrap();
                    assert_eq!(values, vec![Some(word.into()); count]);
                }
            }
        }
    }
}
