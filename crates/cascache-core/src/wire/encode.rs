//! Writes frames.

use bytes::{BufMut, Bytes};

use super::{ABSENT, BATCH, Format, KEY_OFFSET, MAGIC, RESERVATION, SINGLE, VERSION};
use crate::{BoxError, Error, ErrorKind, Fence, Life, Namespace, Stamp, StorageKey, limits};

/// Room for an entry's fixed fields and a small payload, so that most frames never grow.
const ROOM: usize = 256;

/// Everything in a single or absent frame but the payload.
#[derive(Clone, Copy, Debug)]
pub struct EntryHeader<'a> {
    key: &'a StorageKey,
    stamp: &'a Stamp,
    life: Life,
    format: Format,
}

impl<'a> EntryHeader<'a> {
    /// The header of the entry at `key`.
    pub fn new(key: &'a StorageKey, stamp: &'a Stamp, life: Life, format: Format) -> Self {
        Self { key, stamp, life, format }
    }

    fn write(&self, kind: u8) -> Result<Vec<u8>, Error> {
        let tags = self.stamp.tags();
        if tags.len() > limits::MAX_TAGS {
            let message =
                format!("{} tags on one entry; the limit is {}", tags.len(), limits::MAX_TAGS);
            return Err(Error::invalid_input(message));
        }
        let mut out = start(kind, self.stamp.fence(), self.key, ROOM);
        out.put_u32(self.format.codec.as_u32());
        out.put_u32(self.format.schema);
        for time in [self.life.loaded_at(), self.life.fresh_until(), self.life.expires_at()] {
            out.put_u64(time.as_nanos());
        }
        out.put_u32(tags.len() as u32);
        for tag in tags {
            Namespace::check_tag(tag.name())?;
            put_text(&mut out, tag.name());
            out.put_slice(tag.fence().as_bytes());
        }
        Ok(out)
    }
}

/// A fence with no value yet.
pub fn reservation(key: &StorageKey, fence: Fence) -> Bytes {
    start(RESERVATION, fence, key, 0).into()
}

/// A cached absence.
pub fn absent(header: EntryHeader<'_>) -> Result<Bytes, Error> {
    header.write(ABSENT).map(finish)
}

/// A value, which `payload` appends to the frame. More than `max_size` bytes of it are an
/// [`ErrorKind::TooLarge`] error.
pub fn single(
    header: EntryHeader<'_>,
    max_size: usize,
    payload: impl FnOnce(&mut Vec<u8>) -> Result<(), BoxError>,
) -> Result<Bytes, Error> {
    let mut out = header.write(SINGLE)?;
    out.put_u32(0);
    let start = out.len();
    payload(&mut out).map_err(|cause| match cause.downcast::<Error>() {
        Ok(own) => *own,
        Err(cause) => Error::with_source(ErrorKind::Codec, "the value could not be encoded", cause),
    })?;
    let Some(size) = out.len().checked_sub(start) else {
        return Err(Error::new(ErrorKind::Codec, "the codec removed bytes instead of appending"));
    };
    let size = within(size, max_size, "the encoded value")?;
    out[start - 4..start].copy_from_slice(&size.to_be_bytes());
    Ok(finish(out))
}

/// A set of single and absent frames. More than `max_size` bytes of them are an
/// [`ErrorKind::TooLarge`] error.
pub fn batch(key: &StorageKey, members: &[Bytes], max_size: usize) -> Result<Bytes, Error> {
    let size = members.iter().map(|member| 4 + member.len()).sum();
    within(size, max_size, "the batch entry")?;
    let mut out = start(BATCH, Fence::from_bytes([0; Fence::LEN]), key, 4 + size);
    out.put_u32(members.len() as u32);
    for member in members {
        out.put_u32(member.len() as u32);
        out.put_slice(member);
    }
    Ok(out.into())
}

fn start(kind: u8, fence: Fence, key: &StorageKey, room: usize) -> Vec<u8> {
    let mut out = Vec::with_capacity(KEY_OFFSET + key.as_str().len() + room);
    out.put_slice(&MAGIC);
    out.put_slice(&[VERSION, kind]);
    out.put_slice(fence.as_bytes());
    put_text(&mut out, key.as_str());
    out
}

/// An in-process provider keeps the frame's whole allocation, so spare room is given back.
fn finish(out: Vec<u8>) -> Bytes {
    out.into_boxed_slice().into()
}

/// The limits on namespaces, keys and tags keep every text under 64 KiB.
fn put_text(out: &mut Vec<u8>, text: &str) {
    out.put_u16(text.len() as u16);
    out.put_slice(text.as_bytes());
}

fn within(size: usize, limit: usize, what: &str) -> Result<u32, Error> {
    let limit = limit.min(u32::MAX as usize);
    if size <= limit {
        return Ok(size as u32);
    }
    let message = format!("{what} is {size} bytes long; the limit (max_value_size) is {limit}");
    Err(Error::new(ErrorKind::TooLarge, message))
}
