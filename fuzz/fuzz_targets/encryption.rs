//! Only the bytes that were written open, and only where they were written. Damage under a valid
//! seal reaches the codecs below.

#![no_main]

use cascache_codecs::{Codec, CodecContext, CodecExt, Keyring, Raw};
use cascache_core::Fence;
use cascache_fuzz::{Damage, Document, Format, context, encode};

libfuzzer_sys::fuzz_target!(|input: (Format, Damage, Document, [u8; 16], &str)| {
    let (format, damage, document, fence, key) = input;
    if !document.is_shallow() {
        return;
    }
    let inner = format.codec().lz4().threshold(16);
    let rotated = Keyring::new(&[2; 32]).also_accept(&[1; 32]);
    let reader = inner.clone().encrypted(rotated).max_size(1 << 20);
    let sealer = Raw.encrypted(Keyring::new(&[1; 32]));

    let plain = encode(&inner, &document);
    let good = encode(&sealer, &plain);
    assert_eq!(reader.decode(&good, context()).unwrap(), document);

    let damaged = damage.apply(&good);
    assert_eq!(reader.decode(&damaged, context()).is_ok(), damaged == good);

    let (home, fence) = (context(), Fence::from_bytes(fence));
    let opens = |key, fence| reader.decode(&good, CodecContext::new(key, fence)).is_ok();
    assert_eq!(opens(key, home.fence()), key == home.key());
    assert_eq!(opens(home.key(), fence), fence == home.fence());

    let _ = reader.decode(&encode(&sealer, &damage.apply(&plain)), context());
});
