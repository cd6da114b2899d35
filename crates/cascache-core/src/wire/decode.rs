//! Reads frames in place. Decoding allocates nothing, whatever the lengths claim.

use std::fmt;

use super::{ABSENT, BATCH, Format, MAGIC, RESERVATION, SINGLE, VERSION};
use crate::{
    CodecId, Fence, Input, Life, Stamp, StorageKey, Tag, Timestamp,
    limits::{MAX_INPUTS, MAX_KEY_LEN, MAX_TAGS},
};

/// Why bytes are not a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DecodeError {
    /// They do not start with the magic bytes.
    Foreign,
    /// They are of this other version of the format.
    UnknownVersion(u8),
    /// They end too early.
    Truncated,
    /// They go on after the frame.
    TrailingBytes,
    /// A field holds a value that no writer produces.
    Malformed,
}

impl fmt::Display for DecodeError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Foreign => f.write_str("the bytes are not a cascache frame"),
            Self::UnknownVersion(found) => write!(f, "frame version {found} is not {VERSION}"),
            Self::Truncated => f.write_str("the frame is truncated"),
            Self::TrailingBytes => f.write_str("bytes follow the frame"),
            Self::Malformed => f.write_str("the frame is malformed"),
        }
    }
}

impl std::error::Error for DecodeError {}

/// A frame that borrows from its bytes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Frame<'a> {
    /// A value or an absence.
    Entry(EntryFrame<'a>),
    /// A set of entries.
    Batch(BatchFrame<'a>),
    /// A fence with no value yet.
    #[non_exhaustive]
    Reservation {
        /// The storage key that it was written for.
        key: &'a [u8],
        /// The fence.
        fence: Fence,
    },
}

impl<'a> Frame<'a> {
    /// The storage key that it was written for. Check it: a client can hand back another key's
    /// reply.
    pub fn key(&self) -> &'a [u8] {
        match self {
            Self::Entry(EntryFrame { key, .. })
            | Self::Batch(BatchFrame { key, .. })
            | Self::Reservation { key, .. } => key,
        }
    }
}

/// A single or absent frame.
#[derive(Clone, Debug)]
pub struct EntryFrame<'a> {
    /// The storage key that it was written for.
    pub key: &'a [u8],
    /// The key's fence when the load began.
    pub fence: Fence,
    /// How the payload is encoded.
    pub format: Format,
    /// Its lifetimes.
    pub life: Life,
    /// The encoded value, or `None` for an absence.
    pub payload: Option<&'a [u8]>,
    tags: &'a [u8],
}

impl<'a> EntryFrame<'a> {
    /// Its tags with their fences.
    pub fn tags(&self) -> impl Iterator<Item = (&'a str, Fence)> + use<'a> {
        let mut rest = Reader(self.tags);
        std::iter::from_fn(move || rest.tag().ok())
    }

    /// The fences of its key and its tags.
    pub fn stamp(&self) -> Stamp {
        let stamp = Stamp::new(self.fence);
        if self.tags.is_empty() {
            return stamp;
        }
        stamp.with_tags(self.tags().map(|(name, fence)| Tag::new(name, fence)))
    }

    /// All its fences and its value, for a reader of `format`. `None` if it has another format.
    pub fn contents(&self, format: Format) -> Result<Option<Contents<'a>>, DecodeError> {
        if self.format == format {
            return Ok(Some(Contents { stamp: self.stamp(), value: self.payload }));
        }
        if self.format != format.derived() {
            return Ok(None);
        }
        let mut rest = Reader(self.payload.ok_or(DecodeError::Malformed)?);
        let count = rest.u32()? as usize;
        if !(1..=MAX_INPUTS).contains(&count) {
            return Err(DecodeError::Malformed);
        }
        let inputs = (0..count).map(|_| rest.input()).collect::<Result<Vec<_>, _>>()?;
        let value = match rest.array()? {
            [0] => rest.end().map(|()| None)?,
            [1] => Some(rest.0),
            _ => return Err(DecodeError::Malformed),
        };
        Ok(Some(Contents { stamp: self.stamp().with_inputs(inputs), value }))
    }
}

/// What an entry holds, with or without inputs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Contents<'a> {
    /// The fences of its key, its tags and its inputs.
    pub stamp: Stamp,
    /// The encoded value, or `None` for an absence.
    pub value: Option<&'a [u8]>,
}

/// A batch frame whose members are all well formed.
#[derive(Clone, Debug)]
pub struct BatchFrame<'a> {
    /// The storage key that it was written for.
    pub key: &'a [u8],
    members: &'a [u8],
}

impl<'a> BatchFrame<'a> {
    /// Each member, with the bytes that would store it as a single entry.
    pub fn members(&self) -> impl Iterator<Item = (EntryFrame<'a>, &'a [u8])> + use<'a> {
        let mut rest = Reader(self.members);
        std::iter::from_fn(move || rest.member().ok())
    }
}

/// Reads a frame that takes up all of `bytes`.
pub fn decode(bytes: &[u8]) -> Result<Frame<'_>, DecodeError> {
    let mut reader = Reader(bytes);
    let (kind, fence, key) = reader.start()?;
    let frame = match kind {
        RESERVATION => Frame::Reservation { key, fence },
        BATCH if fence.as_bytes() == &[0; Fence::LEN] => {
            let count = reader.u32()?;
            Frame::Batch(BatchFrame { key, members: reader.repeated(count, Reader::member)? })
        }
        _ => Frame::Entry(reader.entry(kind, fence, key)?),
    };
    reader.end().map(|()| frame)
}

/// The fence of an entry or reservation that was written for `key`. It reads no further than the
/// frame's key, so the start of a frame is enough.
pub fn fence_of(bytes: &[u8], key: &StorageKey) -> Option<Fence> {
    let (kind, fence, written_for) = Reader(bytes).start().ok()?;
    let fenced = matches!(kind, SINGLE | ABSENT | RESERVATION);
    (fenced && written_for == key.as_str().as_bytes()).then_some(fence)
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, len: usize) -> Result<&'a [u8], DecodeError> {
        self.0.split_off(..len).ok_or(DecodeError::Truncated)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], DecodeError> {
        let (head, rest) = self.0.split_first_chunk().ok_or(DecodeError::Truncated)?;
        self.0 = rest;
        Ok(*head)
    }

    fn u32(&mut self) -> Result<u32, DecodeError> {
        self.array().map(u32::from_be_bytes)
    }

    fn time(&mut self) -> Result<Timestamp, DecodeError> {
        self.array().map(u64::from_be_bytes).map(Timestamp::from_nanos)
    }

    fn short_bytes(&mut self) -> Result<&'a [u8], DecodeError> {
        let len = u16::from_be_bytes(self.array()?);
        self.take(len.into())
    }

    fn long_bytes(&mut self) -> Result<&'a [u8], DecodeError> {
        let len = self.u32()?;
        self.take(len as usize)
    }

    fn end(&self) -> Result<(), DecodeError> {
        if self.0.is_empty() { Ok(()) } else { Err(DecodeError::TrailingBytes) }
    }

    /// Checks `count` items and returns the bytes that they take up.
    fn repeated<T>(
        &mut self,
        count: u32,
        item: impl Fn(&mut Self) -> Result<T, DecodeError>,
    ) -> Result<&'a [u8], DecodeError> {
        let all = self.0;
        for _ in 0..count {
            item(self)?;
        }
        Ok(&all[..all.len() - self.0.len()])
    }

    fn start(&mut self) -> Result<(u8, Fence, &'a [u8]), DecodeError> {
        if self.array() != Ok(MAGIC) {
            return Err(DecodeError::Foreign);
        }
        let [version, kind] = self.array()?;
        if version != VERSION {
            return Err(DecodeError::UnknownVersion(version));
        }
        Ok((kind, Fence::from_bytes(self.array()?), self.short_bytes()?))
    }

    fn tag(&mut self) -> Result<(&'a str, Fence), DecodeError> {
        match str::from_utf8(self.short_bytes()?) {
            Ok(name) if (1..=MAX_KEY_LEN).contains(&name.len()) => {
                Ok((name, Fence::from_bytes(self.array()?)))
            }
            _ => Err(DecodeError::Malformed),
        }
    }

    fn input(&mut self) -> Result<Input, DecodeError> {
        let key = str::from_utf8(self.short_bytes()?).ok().and_then(StorageKey::parse);
        Ok(Input::new(key.ok_or(DecodeError::Malformed)?, Fence::from_bytes(self.array()?)))
    }

    fn entry(
        &mut self,
        kind: u8,
        fence: Fence,
        key: &'a [u8],
    ) -> Result<EntryFrame<'a>, DecodeError> {
        if kind != SINGLE && kind != ABSENT {
            return Err(DecodeError::Malformed);
        }
        let format = Format::new(CodecId::from_u32(self.u32()?), self.u32()?);
        let (loaded_at, fresh_until, expires_at) = (self.time()?, self.time()?, self.time()?);
        let tag_count = self.u32()?;
        if fresh_until > expires_at || tag_count as usize > MAX_TAGS {
            return Err(DecodeError::Malformed);
        }
        let life = Life::new(loaded_at, fresh_until, expires_at);
        let tags = self.repeated(tag_count, Self::tag)?;
        let payload = if kind == SINGLE { Some(self.long_bytes()?) } else { None };
        Ok(EntryFrame { key, fence, format, life, payload, tags })
    }

    fn member(&mut self) -> Result<(EntryFrame<'a>, &'a [u8]), DecodeError> {
        let bytes = self.long_bytes()?;
        let mut reader = Reader(bytes);
        let (kind, fence, key) = reader.start()?;
        let entry = reader.entry(kind, fence, key)?;
        reader.end().map(|()| (entry, bytes))
    }
}
