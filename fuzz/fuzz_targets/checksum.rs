//! Only bytes that the encoder would write pass their checksum.

#![no_main]

use cascache_codecs::{Codec, CodecExt, Raw};
use cascache_fuzz::{Damage, context, encode};

libfuzzer_sys::fuzz_target!(|input: (Damage, Vec<u8>)| {
    let (damage, value) = input;
    let codec = Raw.checksummed();
    let good = encode(&codec, &value);
    assert_eq!(Codec::<Vec<u8>>::decode(&codec, &good, context()).unwrap(), value);

    // There is no secret, so the fuzzer may well learn the checksum of another value.
    let damaged = damage.apply(&good);
    if let Ok(other) = Codec::<Vec<u8>>::decode(&codec, &damaged, context()) {
        assert_eq!(encode(&codec, &other), damaged);
    }
});
