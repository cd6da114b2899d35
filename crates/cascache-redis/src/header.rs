//! The start of a frame, for keys that are plain text.
//!
//! A version store's keys are not `StorageKey`s, so it cannot use [`wire::fence_of`] and
//! [`wire::reservation`]. These are their twins, and a test holds the two pairs together.

use bytes::{BufMut, Bytes};
use cascache_core::{Fence, wire};

const SINGLE: u8 = 1;
const ABSENT: u8 = 3;
const RESERVATION: u8 = 4;

/// The longest key that a frame can name.
pub(crate) const MAX_KEY_LEN: usize = u16::MAX as usize;

/// How much of a frame [`fence_of`] needs.
pub(crate) fn len(key: &[u8]) -> usize {
    wire::KEY_OFFSET + key.len()
}

pub(crate) fn reservation(key: &[u8], fence: Fence) -> Bytes {
    let mut frame = Vec::with_capacity(len(key));
    frame.put_slice(&wire::MAGIC);
    frame.put_slice(&[wire::VERSION, RESERVATION]);
    frame.put_slice(fence.as_bytes());
    frame.put_u16(key.len() as u16);
    frame.put_slice(key);
    frame.into()
}

/// The fence of a frame that has one and was written for `key`.
pub(crate) fn fence_of(frame: &[u8], key: &[u8]) -> Option<Fence> {
    let [wire::VERSION, SINGLE | ABSENT | RESERVATION, rest @ ..] =
        frame.strip_prefix(&wire::MAGIC)?
    else {
        return None;
    };
    let (fence, rest) = rest.split_first_chunk()?;
    let (key_len, rest) = rest.split_first_chunk()?;
    (usize::from(u16::from_be_bytes(*key_len)) == key.len() && rest.starts_with(key))
        .then(|| Fence::from_bytes(*fence))
}

#[cfg(test)]
mod tests {
    use cascache_core::{Fence, Namespace, wire};

    #[test]
    fn headers_agree_with_the_wire_format_whatever_byte_is_changed() {
        let key = Namespace::new("user").unwrap().entry("42").unwrap();
        let (name, fence) = (key.as_str().as_bytes(), Fence::mint().unwrap());
        let frame = super::reservation(name, fence);
        assert_eq!(frame, wire::reservation(&key, fence));
        for at in 0..frame.len() {
            assert_eq!(super::fence_of(&frame[..at], name), None);
            for byte in 0..=u8::MAX {
                let mut changed = frame.to_vec();
                changed[at] = byte;
                assert_eq!(super::fence_of(&changed, name), wire::fence_of(&changed, &key));
            }
        }
    }
}
