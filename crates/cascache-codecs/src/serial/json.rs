//! JSON, through serde_json.

use cascache_core::{BoxError, Codec, CodecContext, CodecId};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::guard::Guarded;
use crate::{CodecExt, refusal::refused};

/// Stores serde types as JSON. Finite floats come back exactly.
///
/// JSON writes NaN, the infinities and `Some(None)` as `null`, so they do not come back.
#[derive(Clone, Copy, Debug, Default)]
pub struct Json;

impl CodecExt for Json {}

impl<V: Serialize + DeserializeOwned> Codec<V> for Json {
    fn id(&self) -> CodecId {
        CodecId::new("json")
    }

    fn encode(&self, value: &V, _: CodecContext<'_>, out: &mut Vec<u8>) -> Result<(), BoxError> {
        serde_json::to_writer(out, value).map_err(|cause| {
            if cause.is_data() {
                refused("the value's Serialize impl failed to write JSON")
            } else {
                refused(format!("the value cannot be written as JSON: {cause}"))
            }
        })
    }

    fn decode(&self, bytes: &[u8], _: CodecContext<'_>) -> Result<V, BoxError> {
        // One check of the whole is cheaper than serde_json's check of each string.
        let text = str::from_utf8(bytes).map_err(|_| refused("the JSON is not UTF-8"))?;
        let mut format = serde_json::Deserializer::from_str(text);
        let value = Guarded::deserialize(&mut format).map_err(unreadable)?.0?;
        // serde_json lets whitespace trail, which the encoder never writes.
        if format.end().is_err() || bytes.last().is_some_and(u8::is_ascii_whitespace) {
            return Err(refused("the JSON has trailing bytes"));
        }
        Ok(value)
    }
}

/// Only serde_json's data errors quote the input; the others are fixed text and a position.
fn unreadable(cause: serde_json::Error) -> BoxError {
    if cause.is_data() {
        refused(format!("the JSON does not fit the type at column {}", cause.column()))
    } else {
        refused(format!("the JSON cannot be read: {cause}"))
    }
}
