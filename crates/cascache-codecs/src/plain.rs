//! Values that are already bytes or text.

use std::sync::Arc;

use cascache_core::{BoxError, Bytes, Codec, CodecContext, CodecId};

use crate::{CodecExt, refusal::refused};

/// Stores bytes as they are: `Vec<u8>`, `Bytes`, `Arc<[u8]>`, `Arc<Vec<u8>>` or `Arc<Bytes>`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Raw;

/// Stores text as UTF-8: `String`, `Arc<str>` or `Arc<String>`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Utf8;

impl CodecExt for Raw {}
impl CodecExt for Utf8 {}

/// Implements a codec for each listed type, given how to build that type from the payload.
macro_rules! plain {
    ($codec:ty, $name:literal, |$bytes:ident| { $($value:ty => $build:expr,)* }) => {$(
        impl Codec<$value> for $codec {
            fn id(&self) -> CodecId {
                CodecId::new($name)
            }

            fn encode(
                &self,
                value: &$value,
                _: CodecContext<'_>,
                out: &mut Vec<u8>,
            ) -> Result<(), BoxError> {
                out.extend_from_slice(value[..].as_ref());
                Ok(())
            }

            fn decode(&self, $bytes: &[u8], _: CodecContext<'_>) -> Result<$value, BoxError> {
                Ok($build)
            }
        }
    )*};
}

plain!(Raw, "raw", |bytes| {
    Vec<u8> => bytes.to_vec(),
    Bytes => Bytes::copy_from_slice(bytes),
    Arc<[u8]> => bytes.into(),
    Arc<Vec<u8>> => bytes.to_vec().into(),
    Arc<Bytes> => Bytes::copy_from_slice(bytes).into(),
});

plain!(Utf8, "utf8", |bytes| {
    String => text(bytes)?.to_owned(),
    Arc<str> => text(bytes)?.into(),
    Arc<String> => text(bytes)?.to_owned().into(),
});

fn text(bytes: &[u8]) -> Result<&str, BoxError> {
    str::from_utf8(bytes)
        .map_err(|cause| refused(format!("the text is not UTF-8 at byte {}", cause.valid_up_to())))
}
