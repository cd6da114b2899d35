//! MessagePack, through rmp-serde.

use cascache_core::{BoxError, Codec, CodecContext, CodecId};
use rmp_serde::decode::Error;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::guard::Guarded;
use crate::{CodecExt, refusal::refused};

/// Stores serde types as MessagePack with named fields, so that fields may be reordered.
///
/// `Some(None)` and `Some(())` come back as `None`.
#[derive(Clone, Copy, Debug, Default)]
pub struct MessagePack;

impl CodecExt for MessagePack {}

impl<V: Serialize + DeserializeOwned> Codec<V> for MessagePack {
    fn id(&self) -> CodecId {
        CodecId::new("msgpack")
    }

    fn encode(&self, value: &V, _: CodecContext<'_>, out: &mut Vec<u8>) -> Result<(), BoxError> {
        rmp_serde::encode::write_named(out, value)
            .map_err(|_| refused("the value's Serialize impl failed to write MessagePack"))
    }

    fn decode(&self, bytes: &[u8], _: CodecContext<'_>) -> Result<V, BoxError> {
        let mut format = rmp_serde::Deserializer::from_read_ref(bytes);
        let value = Guarded::deserialize(&mut format).map_err(unreadable)?.0?;
        // The zero-copy reader does not tell its position, so look for one more marker.
        match bool::deserialize(&mut format) {
            Err(Error::InvalidMarkerRead(_)) => Ok(value),
            _ => Err(refused("the MessagePack has trailing bytes")),
        }
    }
}

fn unreadable(cause: Error) -> BoxError {
    refused(match cause {
        Error::InvalidMarkerRead(_) | Error::InvalidDataRead(_) => "the MessagePack is truncated",
        _ => "the MessagePack does not fit the type",
    })
}
