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
        let format = if self.is_derived() { self.format.derived() } else { self.format };
        out.put_u32(format.codec.as_u32());
        out.put_u32(format.schema);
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

    fn is_derived(&self) -> bool {
        !self.stamp.inputs().is_empty()
    }

    fn write_inputs(&self, out: &mut Vec<u8>, has_value: bool) -> Result<(), Error> {
        let inputs = self.stamp.inputs();
        if inputs.len() > limits::MAX_INPUTS {
            let (count, limit) = (inputs.len(), limits::MAX_INPUTS);
            let message = format!("{count} inputs on one entry; the limit is {limit}");
            return Err(Error::invalid_input(message));
        }
        out.put_u32(inputs.len() as u32);
        for input in inputs {
            put_text(out, input.key().as_str());
            out.put_slice(input.fence().as_bytes());
        }
        out.put_u8(has_value.into());
        Ok(())
    }

    /// A single frame, whose payload is the inputs, if there are any, and then the value.
    fn write_single(
        &self,
        max_size: usize,
        value: Option<impl FnOnce(&mut Vec<u8>) -> Result<(), BoxError>>,
    ) -> Result<Bytes, Error> {
        let mut out = self.write(SINGLE)?;
        out.put_u32(0);
        let start = out.len();
        if self.is_derived() {
            self.write_inputs(&mut out, value.is_some())?;
        }
        let value_at = out.len();
        value.map_or(Ok(()), |encode| encode(&mut out)).map_err(codec_error)?;
        if out.len() < value_at {
            let message = "the codec removed bytes instead of appending";
            return Err(Error::new(ErrorKind::Codec, message));
        }
        let size = within(out.len() - start, max_size, "the encoded value")?;
        out[start - 4..start].copy_from_slice(&size.to_be_bytes());
        Ok(finish(out))
    }
}

fn codec_error(cause: BoxError) -> Error {
    match cause.downcast::<Error>() {
        Ok(own) => *own,
        Err(cause) => Error::with_source(ErrorKind::Codec, "the value could not be encoded", cause),
    }
}

/// A fence with no value yet.
pub fn reservation(key: &StorageKey, fence: Fence) -> Bytes {
    start(RESERVATION, fence, key, 0).into()
}

/// A cached absence.
pub fn absent(header: EntryHeader<'_>) -> Result<Bytes, Error> {
    if header.is_derived() {
        let no_value = None::<fn(&mut Vec<u8>) -> _>;
        return header.write_single(limits::DEFAULT_MAX_VALUE_SIZE, no_value);
    }
    header.write(ABSENT).map(finish)
}

/// A value, which `payload` appends to the frame. More than `max_size` bytes of it are an
/// [`ErrorKind::TooLarge`] error.
pub fn single(
    header: EntryHeader<'_>,
    max_size: usize,
    payload: impl FnOnce(&mut Vec<u8>) -> Result<(), BoxError>,
) -> Result<Bytes, Error> {
    header.write_single(max_size, Some(payload))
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

/// An in-process provider keeps the frame's whole allocation, so spare room is given back. For a
/// small frame a copy is cheaper than shrinking, and leaves the buffer whole for the next.
fn finish(out: Vec<u8>) -> Bytes {
    if out.len() <= 2 * ROOM { Bytes::copy_from_slice(&out) } else { out.into_boxed_slice().into() }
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
