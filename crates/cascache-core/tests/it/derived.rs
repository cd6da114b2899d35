//! The inputs in a derived entry's payload: what is read back, and what is refused.

use cascache_core::{
    Bytes, ErrorKind, Fence, Input, Namespace, Stamp,
    limits::{MAX_INPUTS, MAX_KEY_LEN, MAX_NAMESPACE_LEN},
    wire::{self, Contents, DecodeError, EntryHeader, Format, Frame},
};
use proptest::{collection::vec, prelude::*, sample::Index};

use crate::{
    decoder::{Entry, entry, fence, text},
    golden,
};

const FENCE: Fence = Fence::from_bytes([7; 16]);

prop_compose! {
    fn input()((namespace, name, is_tag, fence) in (text(), text(), any::<bool>(), fence())) -> Input {
        let namespace = Namespace::new(&namespace).unwrap();
        let key = if is_tag { namespace.tag(&name) } else { namespace.entry(&name) };
        Input::new(key.unwrap(), fence)
    }
}

prop_compose! {
    fn derived()(entry in entry(), inputs in vec(input(), 1..4)) -> Entry {
        Entry { stamp: entry.stamp.with_inputs(inputs), ..entry }
    }
}

fn contents(bytes: &[u8], format: Format) -> Result<Option<Contents<'_>>, DecodeError> {
    let Ok(Frame::Entry(frame)) = wire::decode(bytes) else { panic!("not an entry") };
    frame.contents(format)
}

fn with_stamp(stamp: Stamp, payload: Option<Vec<u8>>) -> Entry {
    Entry { key: golden::key("a"), stamp, life: golden::life(), format: golden::format(), payload }
}

/// A well-formed frame that claims to be derived, whatever its payload is.
fn forged(payload: Option<&[u8]>) -> Bytes {
    let plain = with_stamp(Stamp::new(FENCE), payload.map(<[u8]>::to_vec));
    Entry { format: plain.format.derived(), ..plain }.encode()
}

fn refusal(payload: &[u8]) -> Option<DecodeError> {
    contents(&forged(Some(payload)), golden::format()).err()
}

/// A payload that claims `count` inputs, holds `keys`, and ends with `tail`.
fn listing(count: usize, keys: &[&[u8]], tail: &[u8]) -> Vec<u8> {
    let input =
        |key: &&[u8]| [&(key.len() as u16).to_be_bytes()[..], key, FENCE.as_bytes()].concat();
    let inputs: Vec<u8> = keys.iter().flat_map(input).collect();
    [&(count as u32).to_be_bytes()[..], &inputs, tail].concat()
}

fn payload_of(entry: &Entry) -> Vec<u8> {
    let bytes = entry.encode();
    let Ok(Frame::Entry(frame)) = wire::decode(&bytes) else { panic!("not an entry") };
    frame.payload.unwrap().to_vec()
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn an_entry_comes_back_with_its_inputs(entry in prop_oneof![entry(), derived()]) {
        prop_assert!(entry.is_read_from(&entry.encode()));
    }

    #[test]
    fn a_reader_of_another_format_finds_only_the_fence(entry in derived()) {
        let (bytes, Format { codec, schema, .. }) = (entry.encode(), entry.format);
        for other in [Format::new(codec, !schema), Format::new(codec.wrapped("lz4"), schema)] {
            prop_assert!(contents(&bytes, other).unwrap().is_none());
        }
        prop_assert_eq!(wire::fence_of(&bytes, &entry.key), Some(entry.stamp.fence()));
    }

    #[test]
    fn no_part_of_a_list_of_inputs_is_one(entry in derived()) {
        let payload = payload_of(&Entry { payload: None, ..entry });
        for len in 0..payload.len() {
            prop_assert_eq!(refusal(&payload[..len]), Some(DecodeError::Truncated));
        }
    }

    // So what is decoded holds no more than its bytes do.
    #[test]
    fn damaged_inputs_are_refused_or_are_what_the_encoder_writes(
        entry in derived(),
        damage in vec(any::<(Index, u8)>(), 1..4),
    ) {
        let mut payload = payload_of(&entry);
        for (at, byte) in damage {
            *at.get_mut(&mut payload) = byte;
            let bytes = forged(Some(&payload));
            if let Ok(found) = contents(&bytes, golden::format()) {
                let Contents { stamp, value, .. } = found.unwrap();
                prop_assert_eq!(&with_stamp(stamp, value.map(<[u8]>::to_vec)).encode(), &bytes);
            }
        }
    }
}

#[test]
fn counts_that_lie_are_refused() {
    let key = &b"cas:1:a:b"[..];
    assert_eq!(refusal(&listing(2, &[key, key], &[0])), None);
    for (count, why) in [
        (0, DecodeError::Malformed),
        (1, DecodeError::TrailingBytes),
        (3, DecodeError::Truncated),
        (MAX_INPUTS, DecodeError::Truncated),
        (MAX_INPUTS + 1, DecodeError::Malformed),
        (u32::MAX as usize, DecodeError::Malformed),
    ] {
        assert_eq!(refusal(&listing(count, &[key, key], &[0])), Some(why), "{count}");
    }
}

#[test]
fn an_ending_that_no_writer_produces_is_refused() {
    let ending = |tail: &[u8]| refusal(&listing(1, &[b"cas:1:a:b"], tail));
    assert_eq!([ending(&[0]), ending(&[1]), ending(&[1, 0])], [None; 3]);
    assert_eq!(ending(&[0, 0]), Some(DecodeError::TrailingBytes));
    assert_eq!(ending(&[2]), Some(DecodeError::Malformed));
    assert_eq!(contents(&forged(None), golden::format()).err(), Some(DecodeError::Malformed));
}

#[test]
fn keys_that_no_namespace_makes_are_refused() {
    let named = |len, key| format!("cas:{len}:{}:{}", "n".repeat(len), "k".repeat(key));
    let refused = |key: &[u8]| refusal(&listing(1, &[key], &[0]));
    assert_eq!(refused(named(MAX_NAMESPACE_LEN, MAX_KEY_LEN).as_bytes()), None);

    let long = [named(MAX_NAMESPACE_LEN + 1, 1), named(1, MAX_KEY_LEN + 1)];
    let lengths = ["cas::a:b", "cas:0::b", "cas:01:a:b", "cas:+1:a:b", "cas:-1:a:b", "cas:9:a:b"];
    let marks = ["cas:1:a", "cas:1:a:", "cas:1:a@b", "cas:1:a^b", "cas:1:a!", "cas:1:a~b"];
    let others = ["", "cas:", "CAS:1:a:b", "cas:1:é:b", "cas:99999999999999999999999:a:b"];
    for key in long.iter().map(String::as_str).chain(lengths).chain(marks).chain(others) {
        assert_eq!(refused(key.as_bytes()), Some(DecodeError::Malformed), "{key:.40}");
    }
    assert_eq!(refused(b"cas:1:a:\xFF"), Some(DecodeError::Malformed));
}

#[test]
fn the_most_inputs_fit_and_the_encoder_refuses_more() {
    let key = golden::key("a");
    let stamp = |count| Stamp::new(FENCE).with_inputs(vec![Input::new(key.clone(), FENCE); count]);
    let most = with_stamp(stamp(MAX_INPUTS), None);
    assert!(most.is_read_from(&most.encode()));

    let more = stamp(MAX_INPUTS + 1);
    let error = wire::absent(EntryHeader::new(&key, &more, most.life, most.format)).unwrap_err();
    assert!(error.kind() == ErrorKind::InvalidInput && error.to_string().contains("is 16384"));
}
