//! The postcard format.

use cascache_core::{BoxError, Codec, CodecContext, CodecId};
use serde::{Serialize, de::DeserializeOwned};

use super::guard::Guarded;
use crate::{CodecExt, refusal::refused};

/// Elements such as `()` take no bytes, so a few bytes can claim endlessly many. This many are
/// allowed beyond what the bytes account for.
const EMPTY_ELEMENTS: usize = 65_536;

/// Stores serde types as postcard, which is compact because it writes no names or types.
///
/// Old bytes can therefore decode as a wrong value: change the cache's `schema` with every change
/// to the type. `flatten`, `skip_serializing_if`, and untagged or internally tagged enums do not
/// work.
#[derive(Clone, Copy, Debug, Default)]
pub struct Postcard;

impl CodecExt for Postcard {}

impl<V: Serialize + DeserializeOwned> Codec<V> for Postcard {
    fn id(&self) -> CodecId {
        CodecId::new("postcard")
    }

    fn encode(&self, value: &V, _: CodecContext<'_>, out: &mut Vec<u8>) -> Result<(), BoxError> {
        // Postcard's errors are fixed text.
        postcard::to_io(value, out)
            .map(drop)
            .map_err(|cause| refused(format!("the value cannot be written as postcard: {cause}")))
    }

    fn decode(&self, bytes: &[u8], _: CodecContext<'_>) -> Result<V, BoxError> {
        let unreadable = |cause| refused(format!("the postcard cannot be read: {cause}"));
        let mut format = postcard::Deserializer::from_bytes(bytes);
        // Each collection also asks once for the element after its last.
        let elements = bytes.len().saturating_mul(2).saturating_add(EMPTY_ELEMENTS);
        let value = Guarded::with_elements(&mut format, elements).map_err(unreadable)?.0?;
        match format.finalize().map_err(unreadable)? {
            [] => Ok(value),
            _ => Err(refused("the postcard has trailing bytes")),
        }
    }
}
