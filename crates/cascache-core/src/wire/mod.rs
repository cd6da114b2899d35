//! The bytes that a store holds.
//!
//! Integers are big-endian, times are nanoseconds since the Unix epoch, and a frame has no
//! trailing bytes.
//!
//! ```text
//! every frame   "CASC" | version u8 = 4 | kind u8 | fence [16] | key: u16 length, bytes
//! 1 single      ... | entry | payload: u32 length, bytes
//! 2 batch       ... | u32 count | members: u32 length, a whole single or absent frame
//! 3 absent      ... | entry
//! 4 reservation ...
//!
//! entry         codec u32 | schema u32 | loaded at u64 | fresh until u64 | expires at u64
//!               | u32 count | tags: u16 length, name, fence [16]
//! ```
//!
//! A batch has no fence of its own and fills that field with zeros.
//!
//! An entry with [inputs](crate::Stamp::inputs) is a single frame whose codec id is
//! [wrapped](Format::derived), so that a reader which knows nothing of inputs takes it for a miss:
//!
//! ```text
//! payload       u32 count | inputs: u16 length, storage key, fence [16]
//!               | 0 for an absence, or 1 and the value's payload
//! ```

mod decode;
mod encode;

pub use decode::{BatchFrame, Contents, DecodeError, EntryFrame, Frame, decode, fence_of};
pub use encode::{EntryHeader, absent, batch, reservation, single};

use crate::{CodecId, Fence};

/// The first bytes of every frame.
pub const MAGIC: [u8; 4] = *b"CASC";

/// The version of the format. Frames of any other version are misses.
pub const VERSION: u8 = 4;

/// Where the fence stands, so that a server can compare it without parsing the frame.
pub const FENCE_OFFSET: usize = 6;

/// The length of what precedes the key's bytes. A frame cut after its key is enough for
/// [`fence_of`].
pub const KEY_OFFSET: usize = FENCE_OFFSET + Fence::LEN + 2;

const SINGLE: u8 = 1;
const BATCH: u8 = 2;
const ABSENT: u8 = 3;
const RESERVATION: u8 = 4;

/// How a payload is encoded. An entry in another format is a miss.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Format {
    /// The codec.
    pub codec: CodecId,
    /// The user's number for the shape of the value.
    pub schema: u32,
}

impl Format {
    /// The format of `codec` at `schema`.
    pub fn new(codec: CodecId, schema: u32) -> Self {
        Self { codec, schema }
    }

    /// What the frame of an entry with inputs says in place of this format.
    #[must_use]
    pub fn derived(self) -> Self {
        Self { codec: self.codec.wrapped("cascache inputs"), ..self }
    }
}
