//! Values go in and come out, and bytes of another format are never decoded.

use std::{fmt::Debug, sync::Arc};

use cascache::{
    Cache, Codec, ErrorKind,
    codec::{Cbor, CodecExt, Json, Keyring, MessagePack, Postcard, Protobuf, Raw, Utf8},
};
use serde::{Deserialize, Serialize};

use crate::{Backend, read};

#[derive(Clone, PartialEq, Serialize, Deserialize, prost::Message)]
struct User {
    #[prost(uint32, tag = "1")]
    id: u32,
    #[prost(string, tag = "2")]
    name: String,
}

/// Its name is long enough to be compressed.
fn user(id: u32) -> Arc<User> {
    Arc::new(User { id, name: "Ada ".repeat(1000) })
}

/// Codecs of which no two may read each other's entries.
fn every_codec() -> Vec<Arc<dyn Codec<Arc<User>>>> {
    let keys = || Keyring::new(&[1; 32]);
    let as_pair = |name| {
        let to_pair = |user: &Arc<User>| (user.id, user.name.clone());
        Postcard.map(name, to_pair, |(id, name)| Arc::new(User { id, name }))
    };
    vec![
        Arc::new(Json),
        Arc::new(Postcard),
        Arc::new(MessagePack),
        Arc::new(Cbor),
        Arc::new(Cbor.deterministic()),
        Arc::new(Protobuf::<User>::new()),
        Arc::new(Json.lz4()),
        Arc::new(Json.zlib()),
        Arc::new(Json.checksummed()),
        Arc::new(Json.encrypted(keys())),
        Arc::new(Protobuf::<User>::new().lz4().encrypted(keys()).max_size(1000)),
        Arc::new(as_pair("pair")),
        Arc::new(as_pair("pair-v2")),
    ]
}

async fn comes_back<V: Clone + Debug + PartialEq + Send + Sync + 'static>(
    codec: impl Codec<V>,
    value: V,
) {
    let cache = Backend::default().cache(codec);
    read(&cache, "42", value.clone()).await;
    assert_eq!(cache.get("42").await.unwrap(), Some(value));
}

#[tokio::test]
async fn an_arc_comes_back_through_every_codec() {
    for codec in every_codec() {
        comes_back(codec, user(1)).await;
    }
    comes_back(Protobuf::new(), user(1)).await;
    comes_back(Utf8, Arc::<str>::from("Ada")).await;
    comes_back(Utf8, Arc::new("Ada".to_owned())).await;
    comes_back(Raw, Arc::<[u8]>::from([0, 255])).await;
    comes_back(Raw, Arc::new(vec![0u8, 255])).await;
}

#[tokio::test]
async fn wrapping_the_value_in_an_arc_keeps_the_entries() {
    let backend = Backend::default();
    read(&backend.cache(Json), "json", User::clone(&user(1))).await;
    read(&backend.cache(Protobuf::new()), "protobuf", User::clone(&user(2))).await;
    assert_eq!(backend.cache(Json).get("json").await.unwrap(), Some(user(1)));
    assert_eq!(backend.cache(Protobuf::new()).get("protobuf").await.unwrap(), Some(user(2)));
}

#[tokio::test]
async fn switching_from_any_codec_to_any_other_gives_a_miss() {
    for (from, old) in every_codec().into_iter().enumerate() {
        let backend = Backend::default();
        read(&backend.cache(old), "42", user(1)).await;
        for (to, new) in every_codec().into_iter().enumerate() {
            let found = backend.cache(new).get("42").await.unwrap();
            assert_eq!(found.is_some(), from == to, "from codec {from} to codec {to}");
        }
    }
}

#[tokio::test]
async fn another_schema_is_a_miss_where_the_bytes_would_decode_wrongly() {
    let backend = Backend::default();
    read(&backend.cache(Postcard), "42", 2u32).await;
    assert_eq!(backend.cache(Postcard).get("42").await.unwrap(), Some(1i32), "the hazard");

    let new = Cache::<i32>::builder("user").schema(1).build(backend.store(), Postcard).unwrap();
    assert_eq!(new.get("42").await.unwrap(), None);
    assert_eq!(read(&new, "42", 2).await, 2);
    assert_eq!(new.get("42").await.unwrap(), Some(2));
}

#[tokio::test]
async fn old_and_new_code_invalidate_each_other() {
    let backend = Backend::default();
    let old = backend.cache(Json);
    let new = Cache::builder("user").schema(1).build(backend.store(), Cbor.lz4()).unwrap();
    for (reader, writer) in [(&old, &new), (&new, &old)] {
        let version = reader.snapshot_version("42").await.unwrap();
        writer.invalidate("42").await.unwrap();
        let outcome = reader.set_if_version("42", user(1), version).await.unwrap();
        assert_eq!(outcome, cascache::WriteOutcome::VersionMismatch);
    }
}

#[tokio::test]
async fn a_value_over_the_size_limit_reaches_its_caller_and_is_not_cached() {
    let users = Backend::default().cache(Json.max_size(100));
    assert_eq!(read(&users, "42", user(1)).await, user(1));
    assert_eq!(users.get("42").await.unwrap(), None);
    assert_eq!(users.put("42", user(1)).await.unwrap_err().kind(), ErrorKind::TooLarge);
}

#[tokio::test]
async fn an_entry_over_the_decompression_cap_is_a_miss() {
    let backend = Backend::default();
    read(&backend.cache(Json.zlib()), "42", user(1)).await;
    let capped = backend.cache::<User>(Json.zlib().max_decompressed_size(1000));
    assert_eq!(capped.get("42").await.unwrap(), None);
}

#[tokio::test]
async fn no_changed_byte_of_a_checksummed_entry_gives_another_value() {
    let backend = Backend::default();
    let prices = backend.cache(Json.checksummed());
    read(&prices, "42", 100_u32).await;
    let key = prices.storage_key("42").unwrap();
    let good = backend.values.peek(&key).unwrap();
    let payload_at = good.len() - "100".len() - 8;

    for at in 0..good.len() {
        for byte in (0..=u8::MAX).filter(|&byte| byte != good[at]) {
            let mut changed = good.to_vec();
            changed[at] = byte;
            backend.values.insert(&key, changed);
            // Outside the payload a change may only have moved a lifetime.
            let found = prices.get("42").await.unwrap();
            assert!(found.is_none() || (found == Some(100) && at < payload_at), "{byte} at {at}");
        }
    }
    backend.values.insert(&key, good);
    assert_eq!(prices.get("42").await.unwrap(), Some(100));
}

#[tokio::test]
async fn a_value_that_its_conversion_refuses_reaches_its_caller_and_is_not_cached() {
    let small = Json.try_map_both("small", |n: &i64| u32::try_from(*n), u32::try_into);
    let counts: Cache<i64> = Backend::default().cache(small);
    assert_eq!(read(&counts, "42", -1).await, -1);
    assert_eq!(counts.get("42").await.unwrap(), None);

    counts.put("42", 7).await.unwrap();
    assert_eq!(counts.get("42").await.unwrap(), Some(7));
    assert_eq!(counts.put("42", -1).await.unwrap_err().kind(), ErrorKind::Codec);
    assert_eq!(counts.get("42").await.unwrap(), None, "the value that it replaced is gone");
}
