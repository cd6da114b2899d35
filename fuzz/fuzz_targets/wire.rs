//! Every frame decodes, and the decoder accepts only bytes that the encoder would write.

#![no_main]

use arbitrary::Arbitrary;
use cascache_core::{
    Bytes, CodecId, Fence, Input, KeyKind, Life, Namespace, Stamp, StorageKey, Tag, Timestamp,
    limits::{MAX_INPUTS, MAX_TAGS},
    wire::{self, EntryFrame, EntryHeader, Format, Frame},
};
use cascache_fuzz::Damage;

#[derive(Arbitrary, Debug)]
enum Written {
    Reservation([u8; 16]),
    Entry(Entry),
    Batch(Vec<Entry>),
}

#[derive(Arbitrary, Debug)]
struct Entry {
    fence: [u8; 16],
    format: (u32, u32),
    times: [u64; 3],
    tags: Vec<(String, [u8; 16])>,
    inputs: Vec<Inherited>,
    payload: Option<Vec<u8>>,
}

#[derive(Arbitrary, Debug)]
struct Inherited {
    namespace: String,
    name: String,
    is_tag: bool,
    fence: [u8; 16],
}

impl Inherited {
    fn input(&self) -> Option<Input> {
        let namespace = Namespace::new(&self.namespace).ok()?;
        let key = if self.is_tag { namespace.tag(&self.name) } else { namespace.entry(&self.name) };
        Some(Input::new(key.ok()?, Fence::from_bytes(self.fence)))
    }
}

impl Entry {
    fn write(&self, key: &StorageKey) -> Bytes {
        let tags = self.tags.iter().filter(|(name, _)| !name.is_empty()).take(MAX_TAGS);
        let tags = tags.map(|(name, fence)| Tag::new(name.as_str(), Fence::from_bytes(*fence)));
        let inputs: Vec<_> =
            self.inputs.iter().filter_map(Inherited::input).take(MAX_INPUTS).collect();
        let stamp = Stamp::new(Fence::from_bytes(self.fence)).with_tags(tags).with_inputs(inputs);
        let [loaded, fresh, expires] = self.times.map(Timestamp::from_nanos);
        let life = Life::new(loaded, fresh, expires);
        write_entry(EntryHeader::new(key, &stamp, life, self.format()), self.payload.as_deref())
    }

    fn format(&self) -> Format {
        Format::new(CodecId::from_u32(self.format.0), self.format.1)
    }
}

fn write_entry(header: EntryHeader<'_>, payload: Option<&[u8]>) -> Bytes {
    let Some(payload) = payload else { return wire::absent(header).unwrap() };
    let frame = wire::single(header, usize::MAX, |out| {
        out.extend_from_slice(payload);
        Ok(())
    });
    frame.unwrap()
}

fn rewrite(entry: &EntryFrame<'_>, key: &StorageKey, payload: Option<&[u8]>) -> Bytes {
    write_entry(EntryHeader::new(key, &entry.stamp(), entry.life, entry.format), payload)
}

/// Whether a reader of `format` can use `entry`, whose frame is `bytes`. If so, its inputs and its
/// value must be what the encoder writes for them.
fn check_contents(entry: &EntryFrame<'_>, bytes: &[u8], key: &StorageKey, format: Format) -> bool {
    let Ok(Some(contents)) = entry.contents(format) else { return false };
    for input in contents.stamp.inputs() {
        assert_eq!(&remake(input.key()), input.key());
    }
    if entry.key == key.as_str().as_bytes() {
        let header = EntryHeader::new(key, &contents.stamp, entry.life, format);
        assert_eq!(write_entry(header, contents.value), bytes);
    }
    true
}

/// The key that its namespace makes for its name.
fn remake(key: &StorageKey) -> StorageKey {
    let namespace = Namespace::new(key.prefix().splitn(3, ':').nth(2).unwrap()).unwrap();
    let is_tag = key.kind() == KeyKind::Tag;
    if is_tag { namespace.tag(key.name()) } else { namespace.entry(key.name()) }.unwrap()
}

/// How many entries in `bytes` can be used, each by a reader of the one that was `written` there.
fn count_usable(bytes: &[u8], key: &StorageKey, written: &[Entry]) -> usize {
    let found = match wire::decode(bytes) {
        Ok(Frame::Entry(entry)) => vec![(entry, bytes)],
        Ok(Frame::Batch(batch)) => batch.members().collect(),
        _ => Vec::new(),
    };
    let pairs = found.iter().zip(written);
    pairs.filter(|((entry, bytes), it)| check_contents(entry, bytes, key, it.format())).count()
}

/// A sound frame around a damaged payload, which is where the inputs are. Damage to the whole frame
/// can seldom resize them, since the payload's length has to change with them.
fn damage_payload(good: &[u8], key: &StorageKey, damage: &Damage) -> Option<Bytes> {
    let Ok(Frame::Entry(entry)) = wire::decode(good) else { return None };
    let payload = damage.apply(entry.payload?);
    Some(rewrite(&entry, key, Some(&payload)))
}

/// Whether `bytes` are a frame for `key`. If so, they must be what the encoder writes for it.
fn check(bytes: &[u8], key: &StorageKey) -> bool {
    let peeked = wire::fence_of(bytes, key);
    let Ok(frame) = wire::decode(bytes) else { return false };
    if frame.key() != key.as_str().as_bytes() {
        assert_eq!(peeked, None);
        return false;
    }
    let (rewritten, fence) = match frame {
        Frame::Reservation { fence, .. } => (wire::reservation(key, fence), Some(fence)),
        Frame::Entry(entry) => (rewrite(&entry, key, entry.payload), Some(entry.fence)),
        Frame::Batch(batch) => {
            let members = batch.members().map(|(member, bytes)| {
                assert_eq!(check(bytes, key), member.key == batch.key);
                Bytes::copy_from_slice(bytes)
            });
            (wire::batch(key, &members.collect::<Vec<_>>(), usize::MAX).unwrap(), None)
        }
        other => panic!("this target does not know {other:?}"),
    };
    assert_eq!((&rewritten[..], fence), (bytes, peeked));
    true
}

libfuzzer_sys::fuzz_target!(|input: (&str, Damage, Written)| {
    let (key, damage, written) = input;
    let Ok(key) = Namespace::new("fuzz").unwrap().entry(key) else { return };
    let (good, entries) = match written {
        Written::Reservation(fence) => (wire::reservation(&key, Fence::from_bytes(fence)), vec![]),
        Written::Entry(entry) => (entry.write(&key), vec![entry]),
        Written::Batch(entries) => {
            let members: Vec<_> = entries.iter().map(|entry| entry.write(&key)).collect();
            (wire::batch(&key, &members, usize::MAX).unwrap(), entries)
        }
    };
    assert!(check(&good, &key));
    assert_eq!(count_usable(&good, &key, &entries), entries.len());
    for damaged in
        damage_payload(&good, &key, &damage).into_iter().chain([damage.apply(&good).into()])
    {
        check(&damaged, &key);
        count_usable(&damaged, &key, &entries);
    }
});
