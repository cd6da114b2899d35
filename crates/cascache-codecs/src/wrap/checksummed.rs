//! A checksum against accidental damage.
//!
//! ```text
//! payload  inner payload | the first 8 bytes of its BLAKE3 hash
//! ```

use cascache_core::{BoxError, Codec, CodecContext, CodecId};

use crate::refusal::refused;

const CHECKSUM_LEN: usize = 8;

/// The codec that [`checksummed`](crate::CodecExt::checksummed) returns. It adds 8 bytes.
///
/// The checksum has no secret, so it does not stop someone who can write to the store. It covers
/// the value, and not the rest of the frame.
#[derive(Clone, Debug)]
pub struct Checksummed<C> {
    inner: C,
}

impl<C> Checksummed<C> {
    pub(super) fn new(inner: C) -> Self {
        Self { inner }
    }
}

impl<V, C: Codec<V>> Codec<V> for Checksummed<C> {
    fn id(&self) -> CodecId {
        self.inner.id().wrapped("blake3-64")
    }

    fn encode(&self, value: &V, cx: CodecContext<'_>, out: &mut Vec<u8>) -> Result<(), BoxError> {
        let start = out.len();
        self.inner.encode(value, cx, out)?;
        out.extend(checksum(&out[start..]));
        Ok(())
    }

    fn decode(&self, bytes: &[u8], cx: CodecContext<'_>) -> Result<V, BoxError> {
        match bytes.split_last_chunk() {
            Some((payload, stored)) if checksum(payload) == *stored => {
                self.inner.decode(payload, cx)
            }
            _ => Err(refused("the stored value does not match its checksum")),
        }
    }
}

fn checksum(payload: &[u8]) -> [u8; CHECKSUM_LEN] {
    let hash = blake3::hash(payload);
    std::array::from_fn(|at| hash.as_bytes()[at])
}
