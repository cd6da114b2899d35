//! The decoder accepts exactly what the encoder writes, and the encoder refuses what it cannot.

use cascache_core::{
    Bytes, CodecId, ErrorKind, Fence, Life, Namespace, Stamp, StorageKey, Tag, Timestamp,
    limits::{MAX_KEY_LEN, MAX_NAMESPACE_LEN, MAX_TAGS},
    wire::{self, DecodeError, EntryFrame, EntryHeader, Format, Frame},
};
use proptest::{collection::vec, option, prelude::*, sample::Index};

use crate::golden;

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub(crate) key: StorageKey,
    pub(crate) stamp: Stamp,
    pub(crate) life: Life,
    pub(crate) format: Format,
    pub(crate) payload: Option<Vec<u8>>,
}

impl Entry {
    pub(crate) fn encode(&self) -> Bytes {
        let header = EntryHeader::new(&self.key, &self.stamp, self.life, self.format);
        let frame = match &self.payload {
            Some(payload) => wire::single(header, usize::MAX, |out| {
                out.extend(payload);
                Ok(())
            }),
            None => wire::absent(header),
        };
        frame.unwrap()
    }

    /// Whether a reader of its format finds its fences and its value in `bytes`.
    pub(crate) fn is_read_from(&self, bytes: &[u8]) -> bool {
        let Ok(Frame::Entry(frame)) = wire::decode(bytes) else { return false };
        let Ok(Some(contents)) = frame.contents(self.format) else { return false };
        contents.stamp == self.stamp && contents.value == self.payload.as_deref()
    }

    fn is(&self, frame: &EntryFrame<'_>) -> bool {
        (frame.key, frame.payload) == (self.key.as_str().as_bytes(), self.payload.as_deref())
            && (&frame.stamp(), frame.life, frame.format) == (&self.stamp, self.life, self.format)
    }
}

pub(crate) fn fence() -> impl Strategy<Value = Fence> {
    any::<[u8; 16]>().prop_map(Fence::from_bytes)
}

pub(crate) fn text() -> impl Strategy<Value = String> {
    vec(any::<char>(), 1..8).prop_map(String::from_iter)
}

prop_compose! {
    pub(crate) fn entry()(
        (namespace, key, fence) in (text(), text(), fence()),
        tags in vec((text(), self::fence()), 0..3),
        times in any::<[u64; 3]>(),
        (codec, schema) in any::<(u32, u32)>(),
        payload in option::weighted(0.8, vec(any::<u8>(), 0..40)),
    ) -> Entry {
        let [loaded_at, fresh_until, expires_at] = times.map(Timestamp::from_nanos);
        let tags = tags.into_iter().map(|(name, fence)| Tag::new(name, fence));
        Entry {
            key: Namespace::new(&namespace).unwrap().entry(&key).unwrap(),
            stamp: Stamp::new(fence).with_tags(tags),
            life: Life::new(loaded_at, fresh_until, expires_at),
            format: Format::new(CodecId::from_u32(codec), schema),
            payload,
        }
    }
}

fn batch(members: &[Entry]) -> Bytes {
    let key = Namespace::new("user").unwrap().batch(members.iter().map(|it| it.key.name()));
    wire::batch(&key, &members.iter().map(Entry::encode).collect::<Vec<_>>(), usize::MAX).unwrap()
}

fn frame() -> impl Strategy<Value = Bytes> {
    prop_oneof![
        entry().prop_map(|entry| entry.encode()),
        entry().prop_map(|entry| wire::reservation(&entry.key, entry.stamp.fence())),
        vec(entry(), 0..4).prop_map(|members| batch(&members)),
    ]
}

/// The length that the fields of `bytes` add up to, if they decode. It walks every part.
fn accounted(bytes: &[u8]) -> Option<usize> {
    let body = |entry: &EntryFrame<'_>| {
        let tags: usize = entry.stamp().tags().iter().map(|tag| 18 + tag.name().len()).sum();
        36 + tags + entry.payload.map_or(0, |payload| 4 + payload.len())
    };
    let frame = wire::decode(bytes).ok()?;
    let member = |(entry, _): (EntryFrame<'_>, _)| 4 + 24 + entry.key.len() + body(&entry);
    let rest = match &frame {
        Frame::Entry(entry) => body(entry),
        Frame::Batch(batch) => 4 + batch.members().map(member).sum::<usize>(),
        _ => 0,
    };
    Some(24 + frame.key().len() + rest)
}

proptest! {
    #![proptest_config(crate::seeded())]

    #[test]
    fn an_entry_comes_back_as_it_was_written(entry in entry()) {
        let bytes = entry.encode();
        prop_assert!(matches!(wire::decode(&bytes), Ok(Frame::Entry(frame)) if entry.is(&frame)));
    }

    #[test]
    fn a_batch_comes_back_in_order(members in vec(entry(), 0..5)) {
        let bytes = batch(&members);
        let Ok(Frame::Batch(frame)) = wire::decode(&bytes) else { panic!("not a batch") };
        prop_assert_eq!(frame.members().count(), members.len());
        for ((found, bytes), member) in frame.members().zip(&members) {
            prop_assert!(member.is(&found) && bytes == member.encode());
        }
    }

    #[test]
    fn no_part_of_a_frame_is_a_frame(bytes in frame()) {
        for len in 0..bytes.len() {
            let expected = if len < 4 { DecodeError::Foreign } else { DecodeError::Truncated };
            prop_assert_eq!(wire::decode(&bytes[..len]).err(), Some(expected));
        }
    }

    #[test]
    fn nothing_may_follow_a_frame(bytes in frame(), extra in vec(any::<u8>(), 1..4)) {
        let longer = [&bytes[..], &extra].concat();
        prop_assert_eq!(wire::decode(&longer).err(), Some(DecodeError::TrailingBytes));
    }

    #[test]
    fn a_damaged_frame_is_refused_or_wholly_accounted_for(
        bytes in frame(),
        damage in vec(any::<(Index, u8)>(), 1..4),
    ) {
        prop_assert_eq!(accounted(&bytes), Some(bytes.len()));
        let mut bytes = bytes.to_vec();
        for (at, byte) in damage {
            *at.get_mut(&mut bytes) = byte;
            prop_assert!(accounted(&bytes).is_none_or(|len| len == bytes.len()));
        }
    }

    #[test]
    fn arbitrary_bytes_are_refused_or_wholly_accounted_for(
        kind in 0..6u8,
        // Mostly zeros, so that lengths are small and decoding gets past the first one.
        tail in vec(prop_oneof![8 => Just(0), 1 => 0..4u8, 1 => any::<u8>()], 0..100),
    ) {
        for bytes in [[&b"CASC\x04"[..], &[kind], &tail].concat(), tail] {
            prop_assert!(accounted(&bytes).is_none_or(|len| len == bytes.len()));
        }
    }

    #[test]
    fn the_start_of_a_frame_gives_its_fence_to_its_own_key_only(own in entry(), other in entry()) {
        let (bytes, start) = (own.encode(), wire::KEY_OFFSET + own.key.as_str().len());
        prop_assert_eq!(wire::fence_of(&bytes[..start], &own.key), Some(own.stamp.fence()));
        prop_assert_eq!(wire::fence_of(&bytes[..start - 1], &own.key), None);
        prop_assert_eq!(wire::fence_of(&bytes, &other.key).is_some(), own.key == other.key);
    }
}

/// Why `frame` is refused once `patch` is written over it at `offset`.
fn refusal(frame: Bytes, offset: usize, patch: &[u8]) -> DecodeError {
    let mut bytes = frame.to_vec();
    bytes[offset..offset + patch.len()].copy_from_slice(patch);
    wire::decode(&bytes).unwrap_err()
}

#[test]
fn foreign_data_and_other_versions_are_told_apart() {
    assert_eq!(refusal(golden::single(), 0, b"{\"id"), DecodeError::Foreign);
    for version in [1, 2, 3, 5] {
        assert_eq!(refusal(golden::single(), 4, &[version]), DecodeError::UnknownVersion(version));
    }
}

#[test]
fn fields_that_no_writer_produces_are_malformed() {
    let (kind, fresh_until, tag_count, tag_name) = (5, 53, 69, 75);
    for offset in [kind, fresh_until, tag_count, tag_name] {
        assert_eq!(refusal(golden::single(), offset, &[0xFF]), DecodeError::Malformed, "{offset}");
    }
    assert_eq!(refusal(golden::batch(), wire::FENCE_OFFSET, &[1]), DecodeError::Malformed);
}

#[test]
fn huge_lengths_and_counts_are_truncations() {
    let (payload_len, member_count) = (golden::single().len() - 7, 99);
    assert_eq!(refusal(golden::single(), payload_len, &[0xFF; 4]), DecodeError::Truncated);
    assert_eq!(refusal(golden::batch(), member_count, &[0xFF; 4]), DecodeError::Truncated);
}

#[test]
fn a_batch_holds_only_entries() {
    for member in [golden::batch(), golden::reservation()] {
        let bytes = wire::batch(&golden::key("a"), &[member], usize::MAX).unwrap();
        assert_eq!(wire::decode(&bytes).unwrap_err(), DecodeError::Malformed);
    }
}

#[test]
fn the_largest_key_and_the_most_tags_fit() {
    let (fence, longest) = (Fence::mint().unwrap(), "k".repeat(MAX_KEY_LEN));
    let entry = Entry {
        key: Namespace::new(&"n".repeat(MAX_NAMESPACE_LEN)).unwrap().entry(&longest).unwrap(),
        stamp: Stamp::new(fence).with_tags(vec![Tag::new(longest, fence); MAX_TAGS]),
        life: golden::life(),
        format: golden::format(),
        payload: Some(Vec::new()),
    };
    assert!(matches!(wire::decode(&entry.encode()), Ok(Frame::Entry(frame)) if entry.is(&frame)));
}

#[test]
fn the_encoder_names_the_limit_that_was_passed() {
    let (key, fence) = (golden::key("a"), Fence::mint().unwrap());
    let encode = |tags: Vec<Tag>, size| {
        let stamp = Stamp::new(fence).with_tags(tags);
        let header = EntryHeader::new(&key, &stamp, golden::life(), golden::format());
        let error = wire::single(header, 10, |out| {
            out.resize(out.len() + size, 0);
            Ok(())
        });
        error.map(drop).map_err(|error| (error.kind(), error.to_string()))
    };
    assert_eq!(encode(Vec::new(), 10), Ok(()));
    for (outcome, kind, limit) in [
        (encode(Vec::new(), 11), ErrorKind::TooLarge, "is 10"),
        (encode(vec![Tag::new("t", fence); 257], 0), ErrorKind::InvalidInput, "is 256"),
        (encode(vec![Tag::new("t".repeat(70_000), fence)], 0), ErrorKind::InvalidInput, "32768"),
    ] {
        let (found, message) = outcome.unwrap_err();
        assert!(found == kind && message.contains(limit), "{found:?}: {message}");
    }
    assert_eq!(wire::batch(&key, &[golden::single()], 10).unwrap_err().kind(), ErrorKind::TooLarge);
}

#[test]
fn a_codec_that_fails_or_eats_the_header_gives_a_codec_error() {
    let (key, stamp) = (golden::key("a"), Stamp::new(Fence::mint().unwrap()));
    let header = EntryHeader::new(&key, &stamp, golden::life(), golden::format());
    let failed = wire::single(header, 10, |_| Err(std::fmt::Error.into())).unwrap_err();
    assert!(
        failed.kind() == ErrorKind::Codec && failed.downcast_ref::<std::fmt::Error>().is_some()
    );
    let eaten = wire::single(header, 10, |out| {
        out.clear();
        Ok(())
    });
    assert_eq!(eaten.unwrap_err().kind(), ErrorKind::Codec);
}
