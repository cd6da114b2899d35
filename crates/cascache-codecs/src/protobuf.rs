//! Protocol Buffers, through prost.

use std::{fmt, marker::PhantomData, sync::Arc};

use cascache_core::{BoxError, Codec, CodecContext, CodecId};
use prost::Message;

use crate::{CodecExt, refusal::refused};

/// Stores the prost message `M`, for a cache of `M` or of `Arc<M>`.
///
/// The payload is length-delimited, because a bare message that is cut or extended at a field
/// boundary still decodes. Unrelated messages often decode as each other: change the cache's
/// `schema` when `M` becomes another message.
pub struct Protobuf<M>(PhantomData<fn() -> M>);

impl<M> Protobuf<M> {
    /// The codec. `M` is inferred from the cache.
    pub const fn new() -> Self {
        Self(PhantomData)
    }
}

impl<M> CodecExt for Protobuf<M> {}

impl<M: Message + Default + 'static> Codec<M> for Protobuf<M> {
    fn id(&self) -> CodecId {
        CodecId::new("protobuf")
    }

    fn encode(&self, value: &M, _: CodecContext<'_>, out: &mut Vec<u8>) -> Result<(), BoxError> {
        Ok(value.encode_length_delimited(out)?)
    }

    fn decode(&self, mut bytes: &[u8], _: CodecContext<'_>) -> Result<M, BoxError> {
        if prost::decode_length_delimiter(&mut bytes).ok() != Some(bytes.len()) {
            return Err(refused("the protobuf message is truncated or has trailing bytes"));
        }
        M::decode(bytes).map_err(|_| {
            refused("the protobuf message is malformed or is nested more than 100 levels deep")
        })
    }
}

impl<M: Message + Default + 'static> Codec<Arc<M>> for Protobuf<M> {
    fn id(&self) -> CodecId {
        Codec::<M>::id(self)
    }

    fn encode(
        &self,
        value: &Arc<M>,
        cx: CodecContext<'_>,
        out: &mut Vec<u8>,
    ) -> Result<(), BoxError> {
        Codec::<M>::encode(self, value, cx, out)
    }

    fn decode(&self, bytes: &[u8], cx: CodecContext<'_>) -> Result<Arc<M>, BoxError> {
        Codec::<M>::decode(self, bytes, cx).map(Arc::new)
    }
}

impl<M> Default for Protobuf<M> {
    fn default() -> Self {
        Self::new()
    }
}

impl<M> Clone for Protobuf<M> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<M> Copy for Protobuf<M> {}

impl<M> fmt::Debug for Protobuf<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Protobuf<{}>", std::any::type_name::<M>())
    }
}
