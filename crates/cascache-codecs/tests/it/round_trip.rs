//! Values come back, alone and through chains of wrappers.

use std::{
    collections::{BTreeMap, HashMap},
    fmt::Debug,
    net::IpAddr,
    sync::Arc,
};

use cascache_codecs::{Cbor, Codec, CodecExt, Json, MessagePack, Postcard, Protobuf, Raw, Utf8};
use cascache_core::{Bytes, ErrorKind};
use proptest::{prelude::*, test_runner::RngSeed};

use crate::fixtures::{ada, decode, encode, keys, kind, proto, serde_codecs};

/// Shaped like a cache's `build`, so each call also shows that the types are inferred.
#[track_caller]
fn comes_back<V: PartialEq + Debug>(value: V, codec: impl Codec<V>) {
    assert_eq!(decode(&codec, &encode(&codec, &value).unwrap()).unwrap(), value);
}

#[test]
fn every_form_of_bytes_and_text_comes_back() {
    comes_back(vec![0u8, 255], Raw);
    comes_back(Vec::<u8>::new(), Raw);
    comes_back(Bytes::from_static(b"\xff"), Raw);
    comes_back(Arc::<[u8]>::from([1, 2]), Raw);
    comes_back(Arc::new(vec![1u8]), Raw);
    comes_back(Arc::new(Bytes::from_static(b"a")), Raw);
    comes_back(String::from("é\n"), Utf8);
    comes_back(Arc::<str>::from(""), Utf8);
    comes_back(Arc::new(String::from("a")), Utf8);
}

#[test]
fn an_arc_works_with_every_codec() {
    comes_back(Arc::new(ada()), Json);
    comes_back(Arc::new(ada()), Postcard);
    comes_back(Arc::new(ada()), MessagePack);
    comes_back(Arc::new(ada()), Cbor);
    comes_back(Arc::new(ada()), Cbor.deterministic());
    comes_back(Arc::new(proto()), Protobuf::new());
    comes_back(proto(), Protobuf::new());
}

#[test]
fn chains_infer_their_types() {
    comes_back(ada(), Json.lz4().encrypted(keys()));
    comes_back(ada(), Postcard.max_size(100).zlib().threshold(0).max_size(100));
    comes_back(ada(), Json.lz4().checksummed().max_size(100));
    comes_back(Arc::new(proto()), Protobuf::new().lz4().encrypted(keys()));
    comes_back(
        IpAddr::from([127, 0, 0, 1]),
        Utf8.lz4().try_map("ip", IpAddr::to_string, |text| text.parse()),
    );
    comes_back('x', Json.map("code", |c: &char| *c as u8, char::from).zlib());
    let chosen_at_run_time: Arc<dyn Codec<u8>> = Arc::new(Json);
    comes_back(7, chosen_at_run_time.encrypted(keys()));
}

#[test]
fn a_failed_conversion_is_an_error_that_names_it() {
    let codec = Utf8.try_map("ip", IpAddr::to_string, |text| text.parse().map_err(|_| text));
    let error = decode(&codec, b"hunter2").unwrap_err();
    assert_eq!(error.to_string(), "the conversion \"ip\" refused the stored value");
}

#[test]
fn a_conversion_can_fail_both_ways_without_quoting_the_data() {
    let short = |text: String| if text.len() < 4 { Ok(text) } else { Err(text) };
    let codec = Utf8.try_map_both("short", move |text: &String| short(text.clone()), short);
    comes_back(String::from("Ada"), codec.clone());

    let error = encode(&codec, &String::from("hunter2")).unwrap_err();
    assert_eq!(kind(&error), ErrorKind::Codec);
    assert_eq!(error.to_string(), "the conversion \"short\" refused the value to store");
    assert!(!format!("{error:?}").contains("hunter2"));
    decode(&codec, b"hunter2").unwrap_err();
}

#[test]
fn the_size_limit_holds_both_ways_and_names_itself() {
    let codec = Raw.max_size(3);
    comes_back(vec![0u8; 3], codec.clone());
    for error in [
        encode(&codec, &vec![0u8; 4]).unwrap_err(),
        decode::<Vec<u8>>(&codec, &[0; 4]).unwrap_err(),
    ] {
        assert_eq!(kind(&error), ErrorKind::TooLarge);
        assert!(error.to_string().ends_with("4 bytes long; the limit (max_size) is 3"), "{error}");
    }
}

#[test]
fn deterministic_cbor_gives_equal_maps_equal_bytes() {
    let fresh = || vec![(0..50).map(|n| (n, (0..9).map(|m| (m, n)).collect())).collect()];
    let bytes = |value: Vec<HashMap<i32, HashMap<i32, i32>>>| {
        encode(&Cbor.deterministic(), &value).unwrap()
    };
    assert_eq!(bytes(fresh()), bytes(fresh()));
}

#[test]
fn deterministic_cbor_orders_keys_by_their_encoded_bytes() {
    let bytes = encode(&Cbor.deterministic(), &BTreeMap::from([(-1, 0), (10, 0), (100, 0)]));
    assert_eq!(bytes.unwrap(), [0xa3, 0x0a, 0, 0x18, 0x64, 0, 0x20, 0]);
}

#[test]
fn long_collections_are_within_the_bounds() {
    let value = (vec![Vec::<u8>::new(); 100_000], vec![(); 1000]);
    for (name, codec) in serde_codecs() {
        assert!(decode(&*codec, &encode(&*codec, &value).unwrap()).unwrap() == value, "{name}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_plain_data_comes_back(
        value in (
            prop::num::f64::NORMAL | prop::num::f64::SUBNORMAL,
            prop::num::f32::NORMAL,
            any::<(i128, u128, char, Option<Result<i64, String>>)>(),
            prop::collection::btree_map(".*", any::<Vec<u8>>(), 0..3),
        ),
    ) {
        for (name, codec) in serde_codecs() {
            prop_assert_eq!(&decode(&*codec, &encode(&*codec, &value).unwrap()).unwrap(), &value, "{}", name);
        }
    }

    #[test]
    fn any_bytes_come_back_through_the_wrappers(bytes in prop::collection::vec(0..3u8, 0..2000)) {
        comes_back(bytes.clone(), Raw.lz4().threshold(0).encrypted(keys()));
        comes_back(bytes.clone(), Raw.checksummed());
        comes_back(bytes, Raw.zlib().threshold(0));
    }
}
