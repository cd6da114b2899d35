//! Stored data must open in every later release. If a test here fails, fix the code.

use std::{collections::HashSet, fmt::Debug, sync::Arc};

use cascache_codecs::{Cbor, Codec, CodecExt, Json, MessagePack, Postcard, Protobuf, Raw, Utf8};

use crate::fixtures::{Proto, User, ada, decode, encode, keys, proto};

fn id<V>(codec: impl Codec<V>) -> u32 {
    codec.id().as_u32()
}

#[test]
fn ids_never_change() {
    let ids = [
        (id::<Vec<u8>>(Raw), 0x101f_ab87),
        (id::<String>(Utf8), 0xbb4c_b4dc),
        (id::<User>(Json), 0x0dbf_1904),
        (id::<User>(Postcard), 0xd74b_97dc),
        (id::<User>(MessagePack), 0x3aa3_0729),
        (id::<User>(Cbor), 0x0bc5_2f99),
        (id::<User>(Cbor.deterministic()), 0x8796_31b9),
        (id::<Proto>(Protobuf::new()), 0x407f_756c),
        (id::<User>(Json.checksummed()), 0x1b1b_2499),
        (id::<User>(Json.lz4()), 0x684b_3270),
        (id::<User>(Json.zlib()), 0xaa42_4429),
        (id::<User>(Json.encrypted(keys())), 0x1f38_cda7),
        (id::<User>(Json.lz4().encrypted(keys())), 0xf0a3_58c3),
        (id::<User>(Json.encrypted(keys()).lz4()), 0x7736_6ea5),
        (id(Json.map("a", User::clone, |user| user)), 0xea96_2b11),
        (id(Json.map("lz4", User::clone, |user| user)), 0x23a2_3207),
    ];
    assert_eq!(ids.map(|(id, _)| id), ids.map(|(_, pinned)| pinned));
    assert_eq!(HashSet::from(ids).len(), ids.len());
}

#[test]
fn what_keeps_the_bytes_readable_keeps_the_id() {
    assert_eq!(id::<User>(Json.max_size(1)), id::<Arc<User>>(Json));
    assert_eq!(id::<Proto>(Protobuf::new()), id::<Arc<Proto>>(Protobuf::new()));
    let tuned = Json.lz4().threshold(1).max_decompressed_size(1);
    assert_eq!(id::<User>(tuned), id::<User>(Json.lz4()));
    let fallible = Json.try_map_both("a", |n: &u64| u8::try_from(*n), u8::try_into);
    assert_eq!(id(fallible), id(Json.map("a", User::clone, |user| user)));
    let rotated = cascache_codecs::Keyring::new(&[0; 32]);
    assert_eq!(id::<User>(Json.encrypted(rotated)), id::<User>(Json.encrypted(keys())));
}

#[track_caller]
fn pinned<V: PartialEq + Debug>(codec: impl Codec<V>, value: V, bytes: &[u8]) {
    assert_eq!(encode(&codec, &value).unwrap(), bytes);
    assert_eq!(decode(&codec, bytes).unwrap(), value);
}

#[test]
fn formats_never_change() {
    pinned(Json, ada(), br#"{"id":42,"name":"Ada"}"#);
    pinned(Postcard, ada(), b"\x2a\x03Ada");
    pinned(MessagePack, ada(), b"\x82\xa2id\x2a\xa4name\xa3Ada");
    pinned(Cbor, ada(), b"\xa2\x62id\x18\x2a\x64name\x63Ada");
    pinned(Cbor.deterministic(), ada(), b"\xa2\x62id\x18\x2a\x64name\x63Ada");
    pinned(Protobuf::new(), proto(), b"\x05\x0a\x03Ada");
    pinned(Json.checksummed(), 100, b"100\xab\xcf\xe7\x6e\x6a\xb9\x33\xc0");
    pinned(Utf8.checksummed(), String::new(), b"\xaf\x13\x49\xb9\xf5\xf9\xa1\xa6");
    pinned(Utf8.lz4(), String::from("Ada"), b"\x00Ada");
    pinned(Utf8.zlib(), String::from("Ada"), b"\x00Ada");
}

/// A compressor may pick other matches in another version, so only the header is pinned for it.
#[test]
fn compressed_payloads_still_open() {
    let text = "ab".repeat(20);
    let header = b"\x01\x00\x00\x00\x28";
    let lz4: &[u8] = b"\x2fab\x02\x00\x0d\x60ababab";
    let zlib: &[u8] = b"\x78\x9c\x4b\x4c\x4a\x24\x0a\x02\x00\x38\x7b\x0f\x3d";
    for (codec, packed) in [(Utf8.lz4(), lz4), (Utf8.zlib(), zlib)] {
        assert_eq!(decode::<String>(&codec, &[header, packed].concat()).unwrap(), text);
        assert!(encode(&codec.threshold(0), &text).unwrap().starts_with(header));
    }
}

/// Sealed with libsodium, so this also checks the layout against a second implementation.
#[test]
fn a_ciphertext_still_opens() {
    let nonce: Vec<u8> = (0..24).collect();
    let sealed = b"\xe9\x73\xca\xce\x6d\x52\xc3\x6d\x23\xa4\x73\x54\xb8\xf8\x24\xb9\xf4\xd1\x6a";
    let payload = [&nonce[..], sealed].concat();
    assert_eq!(decode::<String>(&Utf8.encrypted(keys()), &payload).unwrap(), "Ada");
}
