//! Keys, TTLs and sizes at memcached's limits.

use std::time::Duration;

use cascache_core::{Item, Provider};
use cascache_memcached::MemcachedBackend;
use cascache_servers::Memcached;

use crate::{ask, borrowed, item, numbered, on, patient, relay::Relay, remaining};

const DAY: u64 = 24 * 60 * 60;

#[tokio::test]
async fn a_key_is_readable_up_to_250_bytes_and_hashed_beyond() {
    let (values, [server]) = on(MemcachedBackend::provider);
    let (longest, too_long) = ("k".repeat(250), "k".repeat(251));
    values.set_many(&[item(&longest, "1"), item(&too_long, "22")]).await.unwrap();
    assert_eq!(ask(&server, &format!("mg {longest} s")), "HD s1");
    let digest = blake3::hash(too_long.as_bytes());
    assert_eq!(ask(&server, &format!("mg blake3:{digest} s")), "HD s2");
}

#[tokio::test]
async fn a_key_that_spells_another_keys_digest_stays_apart_from_it() {
    let (values, [_server]) = on(MemcachedBackend::provider);
    values.set(item("two words", "1")).await.unwrap();
    let lookalike = format!("blake3:{}", blake3::hash(b"two words"));
    assert_eq!(values.get(&lookalike).await.unwrap(), None);
}

#[tokio::test]
async fn a_ttl_around_thirty_days_is_not_read_as_a_date_in_1970() {
    let (values, [server]) = on(MemcachedBackend::provider);
    for seconds in (30 * DAY - 3..=30 * DAY + 1).chain([31 * DAY, 365 * DAY]) {
        values.set(Item::new("a", "1".into(), Duration::from_secs(seconds))).await.unwrap();
        let left = remaining(&server, "a");
        assert!(left.abs_diff(seconds as i64) < 60, "{seconds} s became {left} s");
    }
    values.set(Item::new("a", "1".into(), Duration::from_secs(1 << 31))).await.unwrap();
    assert_eq!(remaining(&server, "a"), -1);
}

#[tokio::test]
async fn an_oversized_item_empties_its_key_and_spares_its_batch() {
    let (values, [_server]) = on(MemcachedBackend::provider);
    values.set(item("b", "old")).await.unwrap();
    let items = [item("a", "1"), item("b", vec![0; 1 << 20]), item("c", "3")];
    assert_eq!(values.set_many(&items).await.unwrap(), [true, false, true]);
    let found = values.get_many(&["a", "b", "c"]).await.unwrap();
    assert_eq!(found, [Some("1".into()), None, Some("3".into())]);
}

#[tokio::test]
async fn the_size_limit_is_the_servers() {
    let server = Memcached::start_with(&["-I", "8m"]);
    let values = patient([server.address()]).provider();
    assert!(values.set(item("a", vec![7; 5 << 20])).await.unwrap());
    assert!(values.get("a").await.unwrap().unwrap() == vec![7; 5 << 20]);
}

#[tokio::test]
async fn many_values_share_their_round_trips() {
    let server = Memcached::start();
    let relay = Relay::to(&server).await;
    let values = patient([relay.address.clone()]).provider();
    let keys = numbered(512);
    values.set_many(&keys.iter().map(|key| item(key, "1")).collect::<Vec<_>>()).await.unwrap();
    assert!(values.get_many(&borrowed(&keys)).await.unwrap().iter().all(Option::is_some));
    values.delete_many(&borrowed(&keys)).await.unwrap();
    assert_eq!(relay.round_trips(), 6);
}
