//! Values to bytes and back.

use std::sync::Arc;

use crate::{BoxError, Fence};

/// Names an encoding. An entry written under another id is a miss and is never decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CodecId(u32);

impl CodecId {
    /// The id for `name`. Pick a name no other codec uses, and change it when the bytes change.
    pub fn new(name: &str) -> Self {
        Self::digest(&[&[0], name.as_bytes()])
    }

    /// The id of this encoding inside the wrapper `name`.
    #[must_use]
    pub fn wrapped(self, name: &str) -> Self {
        Self::digest(&[&[1], &self.0.to_be_bytes(), name.as_bytes()])
    }

    /// The id with this number, as frames carry it.
    pub const fn from_u32(id: u32) -> Self {
        Self(id)
    }

    /// The number that frames carry.
    pub const fn as_u32(self) -> u32 {
        self.0
    }

    fn digest(parts: &[&[u8]]) -> Self {
        let [a, b, c, d, ..] = *blake3::hash(&parts.concat()).as_bytes();
        Self(u32::from_be_bytes([a, b, c, d]))
    }
}

/// The entry that a payload belongs to. Encryption binds its ciphertext to this.
#[derive(Clone, Copy, Debug)]
pub struct CodecContext<'a> {
    key: &'a str,
    fence: Fence,
}

impl<'a> CodecContext<'a> {
    /// The context of the entry at the storage key `key`.
    pub fn new(key: &'a str, fence: Fence) -> Self {
        Self { key, fence }
    }

    /// The entry's storage key.
    pub fn key(&self) -> &'a str {
        self.key
    }

    /// The entry's fence.
    pub fn fence(&self) -> Fence {
        self.fence
    }
}

/// Turns a `V` into bytes and back.
pub trait Codec<V>: Send + Sync + 'static {
    /// Names the encoding. A cache asks once, when it is built.
    fn id(&self) -> CodecId;

    /// Appends `value` to `out`, leaving the bytes already there as they are.
    fn encode(&self, value: &V, cx: CodecContext<'_>, out: &mut Vec<u8>) -> Result<(), BoxError>;

    /// Reads a value that takes up all of `bytes`.
    ///
    /// The bytes may be anything. Bad ones must give an error, which the cache treats as a miss,
    /// and neither a panic nor a large allocation.
    fn decode(&self, bytes: &[u8], cx: CodecContext<'_>) -> Result<V, BoxError>;
}

impl<V, C: Codec<V> + ?Sized> Codec<V> for Arc<C> {
    fn id(&self) -> CodecId {
        (**self).id()
    }

    fn encode(&self, value: &V, cx: CodecContext<'_>, out: &mut Vec<u8>) -> Result<(), BoxError> {
        (**self).encode(value, cx, out)
    }

    fn decode(&self, bytes: &[u8], cx: CodecContext<'_>) -> Result<V, BoxError> {
        (**self).decode(bytes, cx)
    }
}
