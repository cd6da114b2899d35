//! Records to frames and back, in one cache's format.

use cascache_core::{
    Bytes, Codec, CodecContext, Error, Fence, Record, StorageKey,
    event::Defect,
    wire::{self, EntryFrame, EntryHeader, Format, Frame},
};

use super::Fill;

pub(crate) struct Frames<V> {
    codec: Box<dyn Codec<V>>,
    pub(super) format: Format,
    pub(super) max_size: usize,
}

impl<V: 'static> Frames<V> {
    pub(crate) fn new(codec: impl Codec<V>, schema: u32, max_size: usize) -> Self {
        Self { format: Format::new(codec.id(), schema), codec: Box::new(codec), max_size }
    }

    pub(super) fn encode(&self, key: &StorageKey, fill: &Fill<'_, V>) -> Result<Bytes, Error> {
        let header = EntryHeader::new(key, fill.stamp, fill.life, self.format);
        let Some(value) = fill.value else { return wire::absent(header) };
        let cx = CodecContext::new(key.as_str(), fill.stamp.fence());
        wire::single(header, self.max_size, |out| self.codec.encode(value, cx, out))
    }

    /// The record in the bytes under `key`, or `None` for a reservation. Tags are not checked.
    pub(super) fn open(
        &self,
        key: &StorageKey,
        bytes: &[u8],
        live: Option<Fence>,
    ) -> Result<Option<Record<V>>, Defect> {
        let frame = wire::decode(bytes).map_err(|_| Defect::Corrupt)?;
        if frame.key() != key.as_str().as_bytes() {
            return Err(Defect::WrongKey);
        }
        match frame {
            Frame::Entry(entry) => self.open_entry(key, &entry, live).map(Some),
            Frame::Reservation { fence, .. } if Some(fence) == live => Ok(None),
            Frame::Reservation { .. } => Err(Defect::OldFence),
            _ => Err(Defect::Corrupt),
        }
    }

    /// The record in an entry that was written for `key`. Tags are not checked.
    pub(super) fn open_entry(
        &self,
        key: &StorageKey,
        entry: &EntryFrame<'_>,
        live: Option<Fence>,
    ) -> Result<Record<V>, Defect> {
        if Some(entry.fence) != live {
            return Err(Defect::OldFence);
        }
        let contents = entry.contents(self.format).map_err(|_| Defect::Corrupt)?;
        let contents = contents.ok_or(Defect::OtherFormat)?;
        let cx = CodecContext::new(key.as_str(), entry.fence);
        let value = contents.value.map(|payload| self.codec.decode(payload, cx)).transpose();
        Ok(Record::new(value.map_err(|_| Defect::Undecodable)?, contents.stamp, entry.life))
    }
}
