//! Secrecy, binding to the entry, and rotation.

use cascache_codecs::{Codec, CodecContext, CodecExt, Keyring, Utf8};
use cascache_core::Fence;

use crate::fixtures::{cx, decode, encode, keys};

fn seal(keys: &Keyring) -> Vec<u8> {
    encode(&Utf8.encrypted(keys.clone()), &String::from("hunter2")).unwrap()
}

fn opens(keys: &Keyring, bytes: &[u8]) -> bool {
    decode::<String>(&Utf8.encrypted(keys.clone()), bytes).is_ok_and(|text| text == "hunter2")
}

#[test]
fn the_text_is_hidden_and_each_write_has_its_own_nonce() {
    let (first, second) = (seal(&keys()), seal(&keys()));
    assert_eq!(first.len(), "hunter2".len() + 40);
    assert!(!String::from_utf8_lossy(&first).contains("hunter2"));
    assert_ne!(first[..24], second[..24]);
}

#[test]
fn every_altered_byte_is_noticed() {
    let good = seal(&keys());
    for at in 0..good.len() {
        let mut bad = good.clone();
        bad[at] ^= 1;
        assert!(decode::<String>(&Utf8.encrypted(keys()), &bad).is_err(), "byte {at}");
    }
}

#[test]
fn a_ciphertext_opens_only_under_its_key_and_fence() {
    let sealed = seal(&keys());
    let open = |cx| Codec::<String>::decode(&Utf8.encrypted(keys()), &sealed, cx);
    open(cx()).unwrap();
    open(CodecContext::new("cas:4:user:43", cx().fence())).unwrap_err();
    open(CodecContext::new(cx().key(), Fence::from_bytes([2; 16]))).unwrap_err();
}

#[test]
fn neighbouring_steps_of_a_rotation_read_each_other() {
    let (old, new) = ([1; 32], [2; 32]);
    let steps = [
        Keyring::new(&old),
        Keyring::new(&old).also_accept(&new),
        Keyring::new(&new).also_accept(&old),
        Keyring::new(&new),
    ];
    for pair in steps.windows(2) {
        assert!(opens(&pair[0], &seal(&pair[1])) && opens(&pair[1], &seal(&pair[0])));
    }
    assert!(!opens(&steps[3], &seal(&steps[0])));
}

#[test]
fn debug_shows_no_key() {
    let codec = Utf8.encrypted(keys().also_accept(&[9; 32]));
    assert_eq!(format!("{codec:?}"), "Encrypted { inner: Utf8, keys: Keyring { keys: 2, .. } }");
}
