//! Compression above a threshold.
//!
//! ```text
//! 0 | the inner payload
//! 1 | its length, big-endian u32 | the inner payload, compressed
//! ```

use cascache_core::{BoxError, Codec, CodecContext, CodecId, limits::DEFAULT_MAX_VALUE_SIZE};

use super::algorithm::Algorithm;
use crate::refusal::{check_size, refused};

const PLAIN: u8 = 0;
const PACKED: u8 = 1;
const DEFAULT_THRESHOLD: usize = 1024;

/// The codec that `lz4` and `zlib` of [`CodecExt`](crate::CodecExt) return.
///
/// A payload that is small, or that does not shrink, is stored as it is behind one marker byte.
/// Its options are not part of the id, so changing them keeps the entries.
#[derive(Clone, Debug)]
pub struct Compressed<C> {
    inner: C,
    algorithm: Algorithm,
    threshold: usize,
    limit: usize,
}

impl<C> Compressed<C> {
    pub(super) fn new(inner: C, algorithm: Algorithm) -> Self {
        Self { inner, algorithm, threshold: DEFAULT_THRESHOLD, limit: DEFAULT_MAX_VALUE_SIZE }
    }

    /// Compresses only payloads of at least `bytes`. The default is 1 KiB.
    #[must_use]
    pub fn threshold(self, bytes: usize) -> Self {
        Self { threshold: bytes, ..self }
    }

    /// Refuses to write or read a payload of more than `bytes` before compression. The default
    /// is 64 MiB, and the format holds less than 4 GiB.
    #[must_use]
    pub fn max_decompressed_size(self, bytes: usize) -> Self {
        Self { limit: bytes.min(u32::MAX as usize), ..self }
    }

    fn check(&self, size: usize) -> Result<(), BoxError> {
        check_size(size, self.limit, "max_decompressed_size")
    }

    fn unpack(&self, size: usize, packed: &[u8]) -> Result<Vec<u8>, BoxError> {
        self.check(size)?;
        if size > packed.len().saturating_mul(self.algorithm.max_ratio()) {
            return Err(self.malformed());
        }
        let mut plain = vec![0; size];
        if self.algorithm.decompress(packed, &mut plain) {
            Ok(plain)
        } else {
            Err(self.malformed())
        }
    }

    fn malformed(&self) -> BoxError {
        refused(format!("the {} payload is malformed", self.algorithm.name()))
    }
}

impl<V, C: Codec<V>> Codec<V> for Compressed<C> {
    fn id(&self) -> CodecId {
        self.inner.id().wrapped(self.algorithm.name())
    }

    fn encode(&self, value: &V, cx: CodecContext<'_>, out: &mut Vec<u8>) -> Result<(), BoxError> {
        let marker = out.len();
        out.push(PLAIN);
        self.inner.encode(value, cx, out)?;
        let plain = &out[marker + 1..];
        self.check(plain.len())?;
        let size = (plain.len() as u32).to_be_bytes();
        if plain.len() >= self.threshold
            && let Some(packed) = self.algorithm.compress(plain)
            && size.len() + packed.len() < plain.len()
        {
            out.truncate(marker);
            out.push(PACKED);
            out.extend_from_slice(&size);
            out.extend_from_slice(&packed);
        }
        Ok(())
    }

    fn decode(&self, bytes: &[u8], cx: CodecContext<'_>) -> Result<V, BoxError> {
        match *bytes {
            [PLAIN, ref plain @ ..] => {
                self.check(plain.len())?;
                self.inner.decode(plain, cx)
            }
            [PACKED, a, b, c, d, ref packed @ ..] => {
                let size = u32::from_be_bytes([a, b, c, d]) as usize;
                self.inner.decode(&self.unpack(size, packed)?, cx)
            }
            _ => Err(self.malformed()),
        }
    }
}
