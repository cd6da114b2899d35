//! Pins the bytes that replicas of different releases must agree on.
//!
//! The `.hex` files follow the format's description, not the encoder's output. A change to one
//! needs a new [`wire::VERSION`].

use cascache_core::{
    Bytes, CodecId, Fence, Input, Life, Namespace, Stamp, StorageKey, Tag, Timestamp,
    wire::{self, EntryHeader, Format, Frame},
};

use crate::decoder::Entry;

const FENCE: Fence = Fence::from_bytes([0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]);

pub(crate) fn single() -> Bytes {
    parse(include_str!("single.hex"))
}

pub(crate) fn absent() -> Bytes {
    parse(include_str!("absent.hex"))
}

pub(crate) fn reservation() -> Bytes {
    parse(include_str!("reservation.hex"))
}

pub(crate) fn batch() -> Bytes {
    parse(include_str!("batch.hex"))
}

pub(crate) fn derived() -> Bytes {
    parse(include_str!("derived.hex"))
}

pub(crate) fn derived_absent() -> Bytes {
    parse(include_str!("derived-absent.hex"))
}

fn parse(hex: &str) -> Bytes {
    let pairs = hex.lines().flat_map(|line| line.split('#').next().unwrap().split_whitespace());
    pairs.map(|pair| u8::from_str_radix(pair, 16).unwrap()).collect()
}

fn users() -> Namespace {
    Namespace::new("user").unwrap()
}

pub(crate) fn key(name: &str) -> StorageKey {
    users().entry(name).unwrap()
}

pub(crate) fn life() -> Life {
    let at = |seconds: u64| Timestamp::from_nanos((1_700_000_000 + seconds) * 1_000_000_000);
    Life::new(at(0), at(60), at(90))
}

pub(crate) fn format() -> Format {
    Format::new(CodecId::from_u32(0xC0DE_C1D0), 7)
}

#[test]
fn a_single_frame_has_its_pinned_bytes() {
    let stamp = Stamp::new(FENCE).with_tags([Tag::new("org:7", Fence::from_bytes([0xAA; 16]))]);
    let encoded = wire::single(EntryHeader::new(&key("42"), &stamp, life(), format()), 3, |out| {
        out.extend(b"Ada");
        Ok(())
    });
    let golden = single();
    assert_eq!(encoded.unwrap(), golden);

    let Ok(Frame::Entry(entry)) = wire::decode(&golden) else { panic!("not an entry") };
    assert_eq!((entry.key, entry.payload), (&b"cas:4:user:42"[..], Some(&b"Ada"[..])));
    assert_eq!((entry.stamp(), entry.life, entry.format), (stamp, life(), format()));
}

#[test]
fn an_absent_frame_has_its_pinned_bytes() {
    let (stamp, golden) = (Stamp::new(FENCE), absent());
    let encoded = wire::absent(EntryHeader::new(&key("43"), &stamp, life(), format()));
    assert_eq!(encoded.unwrap(), golden);

    let Ok(Frame::Entry(entry)) = wire::decode(&golden) else { panic!("not an entry") };
    assert_eq!((entry.stamp(), entry.payload), (stamp, None));
}

#[test]
fn a_derived_value_and_a_derived_absence_have_their_pinned_bytes() {
    let (orgs, fence) = (Namespace::new("org").unwrap(), |byte| Fence::from_bytes([byte; 16]));
    let untagged = Stamp::new(FENCE).with_inputs([
        Input::new(orgs.tag("eu").unwrap(), fence(0xBB)),
        Input::new(orgs.entry("7").unwrap(), fence(0xCC)),
    ]);
    let tagged = untagged.clone().with_tags([Tag::new("org:7", fence(0xAA))]);
    for (golden, name, stamp, payload) in
        [(derived(), "42", tagged, Some(b"Ada".to_vec())), (derived_absent(), "43", untagged, None)]
    {
        let entry = Entry { key: key(name), stamp, life: life(), format: format(), payload };
        assert_eq!(entry.encode(), golden);
        assert!(entry.is_read_from(&golden));
    }
}

#[test]
fn a_reservation_has_its_pinned_bytes() {
    assert_eq!(wire::reservation(&key("42"), FENCE), reservation());
    assert!(matches!(wire::decode(&reservation()), Ok(Frame::Reservation { fence: FENCE, .. })));
}

#[test]
fn a_batch_frame_and_its_key_have_their_pinned_bytes() {
    let (members, golden) = ([single(), absent()], batch());
    assert_eq!(wire::batch(&users().batch(["43", "42"]), &members, 1_000).unwrap(), golden);

    let Ok(Frame::Batch(frame)) = wire::decode(&golden) else { panic!("not a batch") };
    assert_eq!(frame.members().map(|(_, bytes)| bytes).collect::<Vec<_>>(), members);
}

#[test]
fn a_server_finds_fence_and_key_at_fixed_offsets() {
    assert_eq!((wire::FENCE_OFFSET, wire::KEY_OFFSET), (6, 24));
    for frame in [single(), absent(), reservation()] {
        assert!(frame[wire::FENCE_OFFSET..].starts_with(FENCE.as_bytes()));
        assert!(frame[wire::KEY_OFFSET..].starts_with(b"cas:4:user:4"));
    }
}

#[test]
fn codec_ids_have_their_pinned_numbers() {
    assert_eq!(CodecId::new("json").as_u32(), 0x0dbf1904);
    assert_eq!(CodecId::new("json").wrapped("lz4").as_u32(), 0x684b3270);
}
