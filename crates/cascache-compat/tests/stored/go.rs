//! The Go library cascache writes frames with our magic, our version byte, our first kind and a
//! fence in the same place. They are not ours.

use cascache::{
    Cache, Split, Store, WriteOutcome,
    codec::Utf8,
    core::{Fence, Namespace, StorageKey, wire},
};
use cascache_compat::{Site, peer::Backend};
use cascache_servers::Reply;

use crate::load;

/// `CASC`, 4, 1, the fence, the payload's length, a CRC-32C of fence and payload, and the payload.
fn go_frame(fence: &[u8], payload: &[u8]) -> Vec<u8> {
    let len = u32::try_from(payload.len()).unwrap();
    let crc = crc32c(&[fence, payload].concat());
    [b"CASC\x04\x01", fence, &len.to_be_bytes(), &crc.to_be_bytes(), payload].concat()
}

fn crc32c(bytes: &[u8]) -> u32 {
    let shift = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * 0x82f6_3b78);
    !bytes.iter().fold(!0, |crc, &byte| (0..8).fold(crc ^ u32::from(byte), shift))
}

/// Where we read a key's length, the Go frame has the upper half of its payload's. With the last
/// payload that is the length of `cas:4:user:42`, and the lower half spells its first two letters.
fn payloads() -> [Vec<u8>; 3] {
    let lookalike = u32::from_be_bytes(*b"\0\x0dca") as usize;
    [Vec::new(), br#"{"name":"Ada"}"#.into(), vec![b'x'; lookalike]]
}

fn entry() -> StorageKey {
    Namespace::new("user").unwrap().entry("42").unwrap()
}

fn set(site: &Site, key: &str, frame: &[u8]) {
    let reply = site.redis().try_command(&[b"SET", key.as_bytes(), frame]).unwrap();
    assert_eq!(reply.text(), "OK");
}

/// The worst case: a Go frame that carries the very fence of the frame that it replaces.
fn imitate(site: &Site, key: &str, payload: &[u8]) {
    match site.redis().command(&["GETRANGE", key, "6", "21"]) {
        Reply::Bytes(fence) if !fence.is_empty() => set(site, key, &go_frame(&fence, payload)),
        _ => panic!("{key} holds no frame"),
    }
}

async fn cache(site: &Site) -> Cache<String> {
    let setup = site.setup("user");
    setup.build(setup.builder(), Utf8).await.unwrap()
}

/// A Go frame in place of the one that holds the entry's fence ends that fence.
async fn is_no_fence(site: &Site, store: impl Store, fence_key: &str) {
    let users = cache(site).await;
    let live = async || store.fences(&[entry()]).await.unwrap()[0];
    for payload in payloads() {
        load(&users, "42", "ours").await;
        let old = live().await.unwrap();
        imitate(site, fence_key, &payload);
        assert_eq!(live().await, None);
        let version = users.snapshot_version("42").await.unwrap();
        assert_ne!(live().await.unwrap(), old, "a snapshot does not join the frame's fence");
        assert_eq!(users.get("42").await.unwrap(), None);

        set(site, fence_key, &go_frame(&[7; Fence::LEN], &payload));
        let outcome = users.set_if_version("42", "late".into(), version).await.unwrap();
        assert_eq!(outcome, WriteOutcome::VersionMismatch);
    }
    assert_eq!(users.stats().store_errors, 0);
}

#[test]
fn a_go_frame_does_not_name_our_key() {
    assert_eq!(crc32c(b"123456789"), 0xe306_9283, "the check value of CRC-32C");
    let sizes = (0..300).map(|len| vec![0; len]);
    for payload in sizes.chain(payloads()) {
        let frame = go_frame(&[7; Fence::LEN], &payload);
        // Some payloads do decode, as frames of the empty key, which no cache reads.
        let key = wire::decode(&frame).map(|frame| frame.key());
        assert!(matches!(key, Ok(b"") | Err(_)), "{} bytes", payload.len());
        assert_eq!(wire::fence_of(&frame, &entry()), None);
    }
}

#[tokio::test]
async fn a_go_frame_is_a_miss_that_a_load_replaces() {
    for backend in [Backend::Redis, Backend::SplitRedis] {
        let site = Site::start(backend);
        let users = cache(&site).await;
        load(&users, "42", "ours").await;
        for payload in payloads() {
            imitate(&site, entry().as_str(), &payload);
            assert_eq!(users.get("42").await.unwrap(), None);
            assert_eq!(load(&users, "42", "reloaded").await.unwrap(), "reloaded");
            assert_eq!(users.get("42").await.unwrap().unwrap(), "reloaded");
        }
    }
}

#[tokio::test]
async fn a_go_frame_is_no_fence_on_redis() {
    let site = Site::start(Backend::Redis);
    is_no_fence(&site, site.setup("user").redis().await.unwrap(), "cas:4:user:42").await;
}

#[tokio::test]
async fn a_go_frame_is_no_fence_on_a_split_redis() {
    let site = Site::start(Backend::SplitRedis);
    let redis = site.setup("user").redis().await.unwrap();
    for fence_key in ["cas:4:user^42", "cas:4:user!"] {
        is_no_fence(&site, Split::new(redis.provider(), redis.version_store()), fence_key).await;
    }
}
