//! A limit on the size of a payload.

use cascache_core::{BoxError, Codec, CodecContext, CodecId};

use crate::refusal::check_size;

/// The codec that [`max_size`](crate::CodecExt::max_size) returns. It leaves the bytes and the
/// id as they are.
#[derive(Clone, Debug)]
pub struct Limited<C> {
    inner: C,
    limit: usize,
}

impl<C> Limited<C> {
    pub(super) fn new(inner: C, limit: usize) -> Self {
        Self { inner, limit }
    }
}

impl<V, C: Codec<V>> Codec<V> for Limited<C> {
    fn id(&self) -> CodecId {
        self.inner.id()
    }

    fn encode(&self, value: &V, cx: CodecContext<'_>, out: &mut Vec<u8>) -> Result<(), BoxError> {
        let start = out.len();
        self.inner.encode(value, cx, out)?;
        check_size(out.len() - start, self.limit, "max_size")
    }

    fn decode(&self, bytes: &[u8], cx: CodecContext<'_>) -> Result<V, BoxError> {
        check_size(bytes.len(), self.limit, "max_size")?;
        self.inner.decode(bytes, cx)
    }
}
