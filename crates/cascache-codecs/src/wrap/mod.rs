//! Codecs that wrap another codec.

#[cfg(any(feature = "lz4", feature = "zlib"))]
mod algorithm;
pub(crate) mod checksummed;
#[cfg(any(feature = "lz4", feature = "zlib"))]
pub(crate) mod compressed;
#[cfg(feature = "encryption")]
pub(crate) mod encrypted;
pub(crate) mod limited;
pub(crate) mod mapped;

use std::{convert::Infallible, sync::Arc};

use cascache_core::Codec;

/// Wraps a codec. A chain reads in the order of encoding: `Json.lz4().encrypted(keys)` writes
/// JSON, compresses it, then encrypts it.
///
/// A wrapper that changes the bytes also changes the codec's id, so adding or removing one turns
/// the old entries into misses.
///
/// Your own codec joins in with `impl CodecExt for MyCodec {}`, and any codec does as an
/// `Arc<dyn Codec<V>>`.
// There is no blanket impl: `Json` is a `Codec<V>` for many `V`, which could not be inferred in a
// chain, and an impl for every type would make `map` ambiguous on iterators.
pub trait CodecExt: Sized {
    /// Refuses to write or read more than `limit` bytes at this point of the chain, with an
    /// error of kind `TooLarge`.
    fn max_size(self, limit: usize) -> limited::Limited<Self> {
        limited::Limited::new(self, limit)
    }

    /// Caches a `V` as the type `W` that this codec handles.
    ///
    /// `name` is part of the codec's id. Change it when the conversion changes.
    ///
    /// ```
    /// use cascache_codecs::{CodecExt, Utf8};
    ///
    /// let lines = Utf8.map(
    ///     "lines",
    ///     |lines: &Vec<String>| lines.join("\n"),
    ///     |text| text.lines().map(String::from).collect(),
    /// );
    /// ```
    fn map<V, W>(
        self,
        name: &str,
        to_stored: impl Fn(&V) -> W + Send + Sync + 'static,
        from_stored: impl Fn(W) -> V + Send + Sync + 'static,
    ) -> mapped::Mapped<Self, V, W> {
        self.try_map(name, to_stored, move |stored| Ok::<_, Infallible>(from_stored(stored)))
    }

    /// Like [`map`](Self::map), where the way back can fail. A failure is a miss; its error is
    /// dropped, because it may quote the data.
    ///
    /// ```
    /// use std::net::IpAddr;
    /// use cascache_codecs::{CodecExt, Utf8};
    ///
    /// let address = Utf8.try_map("ip", IpAddr::to_string, |text| text.parse());
    /// ```
    fn try_map<V, W, E>(
        self,
        name: &str,
        to_stored: impl Fn(&V) -> W + Send + Sync + 'static,
        from_stored: impl Fn(W) -> Result<V, E> + Send + Sync + 'static,
    ) -> mapped::Mapped<Self, V, W> {
        self.try_map_both(name, move |value| Ok::<_, Infallible>(to_stored(value)), from_stored)
    }

    /// Like [`try_map`](Self::try_map), where the way there can fail too. A value that `to_stored`
    /// refuses is not cached: a load still returns it, and a write fails with an error of kind
    /// `Codec`. The conversion's own error is dropped, because it may quote the data.
    ///
    /// ```
    /// use std::{convert::Infallible, path::PathBuf};
    /// use cascache_codecs::{CodecExt, Utf8};
    ///
    /// let path = Utf8.try_map_both(
    ///     "path",
    ///     |path: &PathBuf| path.clone().into_os_string().into_string(),
    ///     |text| Ok::<_, Infallible>(PathBuf::from(text)),
    /// );
    /// ```
    fn try_map_both<V, W, ToError, FromError>(
        self,
        name: &str,
        to_stored: impl Fn(&V) -> Result<W, ToError> + Send + Sync + 'static,
        from_stored: impl Fn(W) -> Result<V, FromError> + Send + Sync + 'static,
    ) -> mapped::Mapped<Self, V, W> {
        let to_stored = move |value: &V| to_stored(value).ok();
        mapped::Mapped::new(self, name, to_stored, move |stored| from_stored(stored).ok())
    }

    /// Adds a checksum, so that a payload which was damaged in the store is a miss and not another
    /// value. Put it last. Encryption has no need of it.
    ///
    /// ```
    /// use cascache_codecs::{CodecExt, Utf8};
    ///
    /// let text = Utf8.checksummed();
    /// ```
    fn checksummed(self) -> checksummed::Checksummed<Self> {
        checksummed::Checksummed::new(self)
    }

    /// Compresses large payloads with LZ4, which favours speed.
    #[cfg(feature = "lz4")]
    fn lz4(self) -> compressed::Compressed<Self> {
        compressed::Compressed::new(self, algorithm::Algorithm::Lz4)
    }

    /// Compresses large payloads with zlib, which favours size.
    #[cfg(feature = "zlib")]
    fn zlib(self) -> compressed::Compressed<Self> {
        compressed::Compressed::new(self, algorithm::Algorithm::Zlib)
    }

    /// Encrypts and authenticates payloads. Put it last: ciphertext does not compress.
    #[cfg(feature = "encryption")]
    fn encrypted(self, keys: encrypted::Keyring) -> encrypted::Encrypted<Self> {
        encrypted::Encrypted::new(self, keys)
    }
}

impl<V> CodecExt for Arc<dyn Codec<V>> {}
impl<C> CodecExt for checksummed::Checksummed<C> {}
impl<C> CodecExt for limited::Limited<C> {}
impl<C, V, W> CodecExt for mapped::Mapped<C, V, W> {}
#[cfg(any(feature = "lz4", feature = "zlib"))]
impl<C> CodecExt for compressed::Compressed<C> {}
#[cfg(feature = "encryption")]
impl<C> CodecExt for encrypted::Encrypted<C> {}
