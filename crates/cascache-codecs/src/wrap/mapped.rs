//! One type cached as another.

use std::{fmt, sync::Arc};

use cascache_core::{BoxError, Codec, CodecContext, CodecId};

use crate::refusal::refused;

type ToStored<V, W> = dyn Fn(&V) -> Option<W> + Send + Sync;

/// The codec that [`map`](crate::CodecExt::map) returns: it caches a `V` as the `W` that `C`
/// handles.
pub struct Mapped<C, V, W> {
    inner: C,
    name: Arc<str>,
    to_stored: Arc<ToStored<V, W>>,
    from_stored: Arc<dyn Fn(W) -> Option<V> + Send + Sync>,
}

impl<C, V, W> Mapped<C, V, W> {
    pub(super) fn new(
        inner: C,
        name: &str,
        to_stored: impl Fn(&V) -> Option<W> + Send + Sync + 'static,
        from_stored: impl Fn(W) -> Option<V> + Send + Sync + 'static,
    ) -> Self {
        Self {
            inner,
            name: name.into(),
            to_stored: Arc::new(to_stored),
            from_stored: Arc::new(from_stored),
        }
    }
}

impl<C: Codec<W>, V: 'static, W: 'static> Codec<V> for Mapped<C, V, W> {
    fn id(&self) -> CodecId {
        self.inner.id().wrapped(&format!("map:{}", self.name))
    }

    fn encode(&self, value: &V, cx: CodecContext<'_>, out: &mut Vec<u8>) -> Result<(), BoxError> {
        let stored = (self.to_stored)(value).ok_or_else(|| {
            refused(format!("the conversion {:?} refused the value to store", self.name))
        })?;
        self.inner.encode(&stored, cx, out)
    }

    fn decode(&self, bytes: &[u8], cx: CodecContext<'_>) -> Result<V, BoxError> {
        (self.from_stored)(self.inner.decode(bytes, cx)?).ok_or_else(|| {
            refused(format!("the conversion {:?} refused the stored value", self.name))
        })
    }
}

impl<C: Clone, V, W> Clone for Mapped<C, V, W> {
    fn clone(&self) -> Self {
        Self {
            inner: self.inner.clone(),
            name: self.name.clone(),
            to_stored: self.to_stored.clone(),
            from_stored: self.from_stored.clone(),
        }
    }
}

impl<C: fmt::Debug, V, W> fmt::Debug for Mapped<C, V, W> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mapped")
            .field("inner", &self.inner)
            .field("name", &self.name)
            .finish_non_exhaustive()
    }
}
