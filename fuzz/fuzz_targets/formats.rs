//! Every format round-trips, and survives damage to its bytes.

#![no_main]

use cascache_codecs::Codec;
use cascache_fuzz::{Damage, Document, Format, context, encode};

libfuzzer_sys::fuzz_target!(|input: (Format, Damage, Document)| {
    let (format, damage, document) = input;
    if !document.is_shallow() {
        return;
    }
    let codec = format.codec();
    let good = encode(&codec, &document);
    assert_eq!(codec.decode(&good, context()).unwrap(), document);

    let damaged = damage.apply(&good);
    if codec.decode(&damaged, context()).is_ok() && damaged.starts_with(&good) {
        assert_eq!(damaged, good, "trailing bytes were accepted");
    }
});
