//! Bad bytes give an error: no overflow, no large allocation, no endless loop, no quotation.

use std::{collections::HashMap, thread};

use cascache_codecs::{Cbor, Codec, CodecExt, Json, MessagePack, Postcard, Protobuf, Utf8};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::fixtures::{Proto, User, ada, decode, encode, keys, proto, serde_codecs};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Lists(Vec<Lists>);

#[derive(Debug, Serialize, Deserialize)]
enum Chain {
    A(Box<Chain>),
    End,
}

/// In self-describing formats this recurses without reading a byte.
#[derive(Debug, Serialize, Deserialize)]
struct Options(Option<Box<Options>>);

/// Each level takes far more stack than a small struct's.
#[derive(Debug, Serialize, Deserialize)]
struct Wide {
    a: Option<Box<Wide>>,
    ballast: [[u64; 32]; 16],
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(untagged)]
enum Buffered {
    Leaf(bool),
    List(Vec<Buffered>),
}

fn on_a_2_mib_stack(test: impl FnOnce() + Send + 'static) {
    thread::Builder::new().stack_size(2 << 20).spawn(test).unwrap().join().unwrap();
}

/// Feeds each format its own way of opening one level, over and over.
#[track_caller]
fn refuses_nesting<V: Serialize + DeserializeOwned + 'static>(
    [json, postcard, msgpack, cbor]: [&[u8]; 4],
) {
    for ((name, codec), level) in
        serde_codecs::<V>().iter().zip([json, postcard, msgpack, cbor, cbor])
    {
        let error = decode(&**codec, &level.repeat(100_000)).err().expect(name).to_string();
        assert!(error.contains("nested") || error.contains("recursion limit"), "{name}: {error}");
    }
}

#[test]
fn deep_nesting_is_an_error() {
    on_a_2_mib_stack(|| {
        refuses_nesting::<Lists>([b"[", b"\x01", b"\x91", b"\x81"]);
        refuses_nesting::<Chain>([b"{\"A\":", b"\x00", b"\x81\xa1A", b"\xa1\x61A"]);
        refuses_nesting::<Options>([b"1", b"\x01", b"\x01", b"\x01"]);
    });
}

#[test]
fn deep_nesting_of_a_wide_struct_is_an_error() {
    on_a_2_mib_stack(|| refuses_nesting::<Wide>([b"{\"a\":", b"\x01", b"\x81\xa1a", b"\xa1\x61a"]));
}

#[test]
fn deep_nesting_in_an_ignored_field_or_an_untagged_enum_is_an_error() {
    on_a_2_mib_stack(|| {
        let nested = |start: &[u8], level: &[u8]| [start, &level.repeat(100_000)].concat();
        decode::<User>(&Json, &nested(b"{\"x\":", b"[")).unwrap_err();
        decode::<User>(&MessagePack, &nested(b"\x81\xa1x", b"\x91")).unwrap_err();
        decode::<User>(&Cbor, &nested(b"\xa1\x61x", b"\x81")).unwrap_err();
        decode::<User>(&Cbor, &nested(b"\xa1\x61x", b"\xc6")).unwrap_err();
        decode::<Buffered>(&Json, &nested(b"", b"[")).unwrap_err();
        decode::<Buffered>(&MessagePack, &nested(b"", b"\x91")).unwrap_err();
        decode::<Buffered>(&Cbor, &nested(b"", b"\x81")).unwrap_err();
    });
}

#[test]
fn every_serde_format_takes_127_levels_and_no_more() {
    on_a_2_mib_stack(|| {
        let lists = |levels| (1..levels).fold(Lists(vec![]), |inner, _| Lists(vec![inner]));
        for (name, codec) in serde_codecs() {
            let back = |levels| decode(&*codec, &encode(&*codec, &lists(levels)).unwrap());
            assert_eq!(back(127).expect(name), lists(127));
            back(128).expect_err(name);
        }
    });
}

#[test]
fn deep_protobuf_is_an_error() {
    on_a_2_mib_stack(|| {
        let delimit = |bytes: Vec<u8>| {
            let mut out = Vec::new();
            prost::encode_length_delimiter(bytes.len(), &mut out).unwrap();
            [out, bytes].concat()
        };
        let messages =
            |levels| (0..levels).fold(vec![0], |inner, _| delimit([vec![0x12], inner].concat()));
        decode::<Proto>(&Protobuf::new(), &messages(100)).unwrap();
        decode::<Proto>(&Protobuf::new(), &messages(10_000)).unwrap_err();
        let unknown_groups = delimit(vec![0x1b; 100_000]);
        decode::<Proto>(&Protobuf::new(), &unknown_groups).unwrap_err();
    });
}

#[track_caller]
fn refuses_cheaply<V>(codec: impl Codec<V>, bytes: &[u8]) {
    let used = allocation_counter::measure(|| assert!(decode(&codec, bytes).is_err()));
    assert!(used.bytes_max < 64 * 1024, "{used:?}");
}

const POSTCARD_MAX: &[u8] = b"\xff\xff\xff\xff\xff\xff\xff\xff\x7f";

#[test]
fn a_huge_claimed_length_allocates_little() {
    refuses_cheaply::<Vec<u64>>(Postcard, POSTCARD_MAX);
    refuses_cheaply::<String>(Postcard, POSTCARD_MAX);
    refuses_cheaply::<HashMap<u64, u64>>(Postcard, POSTCARD_MAX);
    refuses_cheaply::<Lists>(MessagePack, &b"\xdd\xff\xff\xff\xff".repeat(100));
    refuses_cheaply::<String>(MessagePack, b"\xdb\xff\xff\xff\xff");
    refuses_cheaply::<HashMap<u64, u64>>(MessagePack, b"\xdf\xff\xff\xff\xff");
    refuses_cheaply::<Lists>(Cbor, &b"\x9a\xff\xff\xff\xff".repeat(100));
    refuses_cheaply::<String>(Cbor, b"\x7b\x7f\xff\xff\xff\xff\xff\xff\xff");
    refuses_cheaply::<HashMap<u64, u64>>(Cbor, b"\xba\xff\xff\xff\xff");
    refuses_cheaply::<Proto>(Protobuf::new(), b"\x06\x0a\xff\xff\xff\xff\x0f");
}

#[test]
fn endless_elements_that_take_no_bytes_are_an_error() {
    refuses_cheaply::<Vec<()>>(Postcard, POSTCARD_MAX);
    refuses_cheaply::<HashMap<(), ()>>(Postcard, POSTCARD_MAX);
    // Each inner list is short enough alone.
    refuses_cheaply::<Vec<Vec<()>>>(Postcard, &[b"\x64", &b"\xff\x7f".repeat(100)[..]].concat());
}

#[track_caller]
fn takes_only_whole_payloads<V>(name: &str, codec: &(impl Codec<V> + ?Sized), value: &V) {
    let good = encode(codec, value).unwrap();
    for len in 0..good.len() {
        assert!(decode(codec, &good[..len]).is_err(), "{name} cut to {len} bytes");
    }
    let tails = (0..=u8::MAX).map(|byte| vec![byte]).chain([
        good.clone(),
        b"\x18\x01".to_vec(),
        vec![0; 3],
    ]);
    for tail in tails {
        assert!(decode(codec, &[&good[..], &tail].concat()).is_err(), "{name} then {tail:?}");
    }
}

#[test]
fn truncation_and_trailing_bytes_are_errors() {
    for (name, codec) in serde_codecs() {
        takes_only_whole_payloads(name, &*codec, &ada());
    }
    takes_only_whole_payloads("protobuf", &Protobuf::new(), &proto());
    let text = "ab".repeat(1000);
    takes_only_whole_payloads("lz4", &Utf8.lz4(), &text);
    takes_only_whole_payloads("zlib", &Utf8.zlib(), &text);
    takes_only_whole_payloads("checksummed", &Utf8.checksummed(), &String::from("a"));
    takes_only_whole_payloads("encrypted", &Utf8.encrypted(keys()), &String::from("a"));
}

#[test]
fn no_error_quotes_the_data() {
    #[derive(Debug, Deserialize)]
    struct Tattler;

    impl Serialize for Tattler {
        fn serialize<S: serde::Serializer>(&self, _: S) -> Result<S::Ok, S::Error> {
            Err(serde::ser::Error::custom("cannot write hunter2"))
        }
    }

    let mut errors = vec![decode::<String>(&Utf8, b"hunter2\xff").unwrap_err()];
    for (format, (_, codec)) in serde_codecs().into_iter().enumerate() {
        let secret = encode(&*codec, &String::from("hunter2")).unwrap();
        errors.push(decode::<u8>(&*serde_codecs()[format].1, &secret).unwrap_err());
        errors.push(decode::<Chain>(&*serde_codecs()[format].1, &secret).unwrap_err());
        errors.push(encode(&*serde_codecs()[format].1, &Tattler).unwrap_err());
    }
    for error in errors {
        assert!(!format!("{error} {error:?}").contains("hunter2"), "{error:?}");
    }
}

#[test]
fn json_that_is_not_utf8_is_an_error() {
    let error = decode::<String>(&Json, b"\"hunter2\xff\"").unwrap_err();
    assert!(!format!("{error} {error:?}").contains("hunter2"), "{error:?}");
}
