//! Compression round-trips, survives damage, and never yields more than its cap.

#![no_main]

use cascache_codecs::{Codec, CodecExt, Compressed, Raw};
use cascache_fuzz::{Damage, Document, Format, context, encode};

const CAP: usize = 64 * 1024;

fn compressed<C: CodecExt>(inner: C, zlib: bool, threshold: u8) -> Compressed<C> {
    let codec = if zlib { inner.zlib() } else { inner.lz4() };
    codec.threshold(threshold.into())
}

libfuzzer_sys::fuzz_target!(|input: (bool, u8, Format, Damage, Document)| {
    let (zlib, threshold, format, damage, document) = input;
    if !document.is_shallow() {
        return;
    }
    // Repeated, so that it shrinks and the compressed form is the one stored.
    let document = Document::List(vec![document; 4]);
    let codec = compressed(format.codec(), zlib, threshold);
    let good = encode(&codec, &document);
    assert_eq!(codec.decode(&good, context()).unwrap(), document);

    let damaged = damage.apply(&good);
    let _ = codec.decode(&damaged, context());
    let capped = compressed(Raw, zlib, threshold).max_decompressed_size(CAP);
    if let Ok(plain) = Codec::<Vec<u8>>::decode(&capped, &damaged, context()) {
        assert!(plain.len() <= CAP);
    }
});
