//! Damage is an error, and never another value.

use cascache_codecs::{CodecExt, Json, Raw};
use cascache_core::ErrorKind;

use crate::fixtures::{decode, encode, kind};

#[test]
fn a_changed_digit_is_another_number_unless_there_is_a_checksum() {
    let mut plain = encode(&Json, &100).unwrap();
    plain[2] = b'1';
    assert_eq!(decode::<u32>(&Json, &plain).unwrap(), 101);

    let mut checked = encode(&Json.checksummed(), &100).unwrap();
    checked[2] = b'1';
    let error = decode::<u32>(&Json.checksummed(), &checked).unwrap_err();
    assert_eq!(kind(&error), ErrorKind::Codec);
    assert_eq!(error.to_string(), "the stored value does not match its checksum");
}

/// `Raw` takes any bytes, so every refusal is the checksum's.
#[test]
fn every_change_to_one_byte_is_noticed() {
    let codec = Raw.checksummed();
    for value in [vec![], vec![0], b"a longer value".to_vec()] {
        let good = encode(&codec, &value).unwrap();
        for at in 0..good.len() {
            for byte in 0..=u8::MAX {
                let mut changed = good.clone();
                changed[at] = byte;
                let found = decode::<Vec<u8>>(&codec, &changed).ok();
                assert_eq!(found.as_ref(), (changed == good).then_some(&value), "{byte} at {at}");
            }
        }
    }
}
