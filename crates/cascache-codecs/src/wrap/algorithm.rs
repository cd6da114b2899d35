//! The compression libraries behind one interface.

/// A way to compress.
#[derive(Clone, Copy, Debug)]
pub(super) enum Algorithm {
    /// The LZ4 block format.
    #[cfg(feature = "lz4")]
    Lz4,
    /// The zlib format of RFC 1950.
    #[cfg(feature = "zlib")]
    Zlib,
}

impl Algorithm {
    /// Part of the codec's id, so it never changes.
    pub(super) fn name(self) -> &'static str {
        match self {
            #[cfg(feature = "lz4")]
            Self::Lz4 => "lz4",
            #[cfg(feature = "zlib")]
            Self::Zlib => "zlib",
        }
    }

    /// The most bytes that one compressed byte can stand for in the format.
    pub(super) fn max_ratio(self) -> usize {
        match self {
            #[cfg(feature = "lz4")]
            Self::Lz4 => 255,
            #[cfg(feature = "zlib")]
            Self::Zlib => 1032,
        }
    }

    /// `plain` compressed, or `None` if the library gave up.
    pub(super) fn compress(self, plain: &[u8]) -> Option<Vec<u8>> {
        match self {
            #[cfg(feature = "lz4")]
            Self::Lz4 => Some(lz4_flex::block::compress(plain)),
            #[cfg(feature = "zlib")]
            Self::Zlib => {
                let level = flate2::Compression::default();
                let mut stream = flate2::write::ZlibEncoder::new(Vec::new(), level);
                std::io::Write::write_all(&mut stream, plain).ok()?;
                stream.finish().ok()
            }
        }
    }

    /// Whether all of `packed` decompressed to exactly fill `plain`.
    pub(super) fn decompress(self, packed: &[u8], plain: &mut [u8]) -> bool {
        match self {
            #[cfg(feature = "lz4")]
            Self::Lz4 => {
                lz4_flex::block::decompress_into(packed, plain).is_ok_and(|len| len == plain.len())
            }
            #[cfg(feature = "zlib")]
            Self::Zlib => {
                let mut stream = flate2::Decompress::new(true);
                let status = stream.decompress(packed, plain, flate2::FlushDecompress::Finish);
                matches!(status, Ok(flate2::Status::StreamEnd))
                    && stream.total_in() == packed.len() as u64
                    && stream.total_out() == plain.len() as u64
            }
        }
    }
}
