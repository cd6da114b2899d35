//! Inputs for the fuzz targets. Each starts from valid bytes and damages them, so that it gets
//! past magic numbers, lengths and authentication tags.

mod damage;
mod document;

use cascache_codecs::{Codec, CodecContext};
use cascache_core::Fence;
pub use damage::Damage;
pub use document::{Document, Format};

/// The entry that payloads belong to.
pub fn context() -> CodecContext<'static> {
    CodecContext::new("cas:4:fuzz:key", Fence::from_bytes([1; Fence::LEN]))
}

/// The payload of a value that the codec must be able to write.
pub fn encode<V>(codec: &impl Codec<V>, value: &V) -> Vec<u8> {
    let mut out = Vec::new();
    codec.encode(value, context(), &mut out).expect("the value encodes");
    out
}
