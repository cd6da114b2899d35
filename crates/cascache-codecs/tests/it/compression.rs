//! The threshold, the cap, and payloads that lie about their size.

use cascache_codecs::{CodecExt, Compressed, Raw};
use cascache_core::ErrorKind;

use crate::fixtures::{decode, encode, kind};

fn both() -> [Compressed<Raw>; 2] {
    [Raw.lz4(), Raw.zlib()]
}

fn zeros(len: usize) -> Vec<u8> {
    vec![0; len]
}

#[test]
fn compression_starts_at_the_threshold() {
    for codec in both() {
        assert_eq!(encode(&codec, &zeros(1023)).unwrap().len(), 1024);
        assert!(encode(&codec, &zeros(1024)).unwrap().len() < 100);
        assert!(encode(&codec.threshold(500), &zeros(500)).unwrap().len() < 100);
    }
}

#[test]
fn a_payload_that_does_not_shrink_grows_by_one_byte() {
    let mut noise = zeros(4096);
    fastrand::Rng::with_seed(1).fill(&mut noise);
    for codec in both() {
        assert_eq!(encode(&codec, &noise).unwrap().len(), 4097);
    }
}

#[test]
fn the_best_real_ratio_is_not_taken_for_a_lie() {
    let value = zeros(4 << 20);
    for codec in both() {
        assert!(decode::<Vec<u8>>(&codec, &encode(&codec, &value).unwrap()).unwrap() == value);
    }
}

#[test]
fn what_could_not_be_read_back_is_not_written() {
    for codec in both().map(|codec| codec.max_decompressed_size(2000)) {
        encode(&codec, &zeros(2000)).unwrap();
        let error = encode(&codec, &zeros(2001)).unwrap_err();
        assert_eq!(kind(&error), ErrorKind::TooLarge);
        assert!(error.to_string().contains("(max_decompressed_size) is 2000"), "{error}");
    }
}

#[test]
fn a_bomb_is_refused_before_it_is_allocated() {
    for codec in both() {
        let bomb = encode(&codec, &zeros(1 << 20)).unwrap();
        let capped = codec.max_decompressed_size(1000);
        let used = allocation_counter::measure(|| {
            assert_eq!(kind(&decode::<Vec<u8>>(&capped, &bomb).unwrap_err()), ErrorKind::TooLarge);
        });
        assert!(used.bytes_max < 4096, "{used:?}");
    }
}

#[test]
fn a_size_that_the_bytes_cannot_reach_is_not_allocated() {
    for codec in both() {
        let used = allocation_counter::measure(|| {
            decode::<Vec<u8>>(&codec, &[1, 3, 0, 0, 0, 0x78, 0x9c, 0]).unwrap_err();
        });
        assert!(used.bytes_max < 4096, "{used:?}");
    }
}

#[test]
fn a_false_size_or_an_unknown_marker_is_an_error() {
    for codec in both() {
        let good = encode(&codec, &zeros(2000)).unwrap();
        for (at, byte) in [(4, good[4] - 1), (4, good[4] + 1), (0, 2)] {
            let mut bad = good.clone();
            bad[at] = byte;
            assert_eq!(kind(&decode::<Vec<u8>>(&codec, &bad).unwrap_err()), ErrorKind::Codec);
        }
    }
}
