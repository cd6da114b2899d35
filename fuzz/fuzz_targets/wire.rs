//! Every frame decodes, and the decoder accepts only bytes that the encoder would write.

#![no_main]

use arbitrary::Arbitrary;
use cascache_core::{
    Bytes, CodecId, Fence, Input, Life, Namespace, Stamp, StorageKey, Tag, Timestamp,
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

fn rewrite(entry: &EntryFrame<'_>, key: &StorageKey) -> Bytes {
    write_entry(EntryHeader::new(key, &entry.stamp(), entry.life, entry.format), entry.payload)
}

/// Whether a reader of `format` finds an entry in `bytes`. If so, its inputs and its value must be
/// what the encoder writes for them.
fn check_contents(bytes: &[u8], key: &StorageKey, format: Format) -> bool {
    let Ok(Frame::Entry(entry)) = wire::decode(bytes) else { return false };
    let Ok(Some(contents)) = entry.contents(format) else { return false };
    if entry.key == key.as_str().as_bytes() {
        let header = EntryHeader::new(key, &contents.stamp, entry.life, format);
        assert_eq!(write_entry(header, contents.value), bytes);
    }
    true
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
        Frame::Entry(entry) => (rewrite(&entry, key), Some(entry.fence)),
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
    let good = match &written {
        Written::Reservation(fence) => wire::reservation(&key, Fence::from_bytes(*fence)),
        Written::Entry(entry) => entry.write(&key),
        Written::Batch(entries) => {
            let members: Vec<_> = entries.iter().map(|entry| entry.write(&key)).collect();
            wire::batch(&key, &members, usize::MAX).unwrap()
        }
    };
    assert!(check(&good, &key));
    let damaged = damage.apply(&good);
    check(&damaged, &key);
    if let Written::Entry(entry) = &written {
        assert!(check_contents(&good, &key, entry.format()));
        check_contents(&damaged, &key, entry.format());
    }
});
