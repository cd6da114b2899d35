//! The keys of a table. Most are short ids, which are held as two words: they cost no allocation,
//! and a lookup follows no pointer and calls no `memcmp`.

use std::{
    hash::{BuildHasher, Hash, Hasher},
    sync::Arc,
};

use quick_cache::Equivalent;

pub(crate) type OwnedKey = Key<Arc<str>>;

/// Owned with `Arc<str>`, and borrowed with `&str`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Key<S> {
    /// Up to 16 bytes. The two ends overlap or meet, so with the length they hold every byte.
    Short {
        len: u8,
        head: u64,
        tail: u64,
    },
    Long(S),
}

impl<'a> Key<&'a str> {
    #[inline]
    pub(crate) fn of(text: &'a str) -> Self {
        let bytes = text.as_bytes();
        let (head, tail) = if bytes.len() > 16 {
            return Self::Long(text);
        } else if let Some((&head, &tail)) = bytes.first_chunk().zip(bytes.last_chunk()) {
            (u64::from_le_bytes(head), u64::from_le_bytes(tail))
        } else if let Some((&head, &tail)) = bytes.first_chunk().zip(bytes.last_chunk()) {
            (u32::from_le_bytes(head).into(), u32::from_le_bytes(tail).into())
        } else if let Some((&first, &last)) = bytes.first().zip(bytes.last()) {
            (u16::from_le_bytes([first, bytes[bytes.len() / 2]]).into(), last.into())
        } else {
            (0, 0)
        };
        Self::Short { len: bytes.len() as u8, head, tail }
    }

    pub(crate) fn into_owned(self) -> OwnedKey {
        match self {
            Self::Short { len, head, tail } => Key::Short { len, head, tail },
            Self::Long(text) => Key::Long(text.into()),
        }
    }
}

impl OwnedKey {
    #[inline]
    pub(crate) fn as_borrowed(&self) -> Key<&str> {
        match *self {
            Self::Short { len, head, tail } => Key::Short { len, head, tail },
            Self::Long(ref text) => Key::Long(text),
        }
    }
}

impl<S: Hash> Key<S> {
    /// Hashes all of the key, for uses that take equal hashes for equal keys.
    pub(crate) fn id(&self, hasher: &impl BuildHasher) -> u64 {
        match self {
            Self::Short { len, .. } => hasher.hash_one((len, self)),
            Self::Long(_) => hasher.hash_one(self),
        }
    }
}

impl<S: Hash> Hash for Key<S> {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            // At most 17 keys differ in length alone, so it is not worth hashing.
            Self::Short { head, tail, .. } => {
                state.write_u128(u128::from(*head) << 64 | u128::from(*tail));
            }
            Self::Long(text) => text.hash(state),
        }
    }
}

impl Equivalent<OwnedKey> for Key<&str> {
    #[inline]
    fn equivalent(&self, held: &OwnedKey) -> bool {
        *self == held.as_borrowed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_differ_in_any_byte_or_in_length_are_told_apart() {
        let mut texts = Vec::new();
        for len in 0..=20 {
            texts.push("\0".repeat(len));
            texts.extend((0..len).map(|at| "\0".repeat(at) + "x" + &"\0".repeat(len - at - 1)));
        }
        for asked in &texts {
            for held in &texts {
                assert_eq!(Key::of(asked).equivalent(&Key::of(held).into_owned()), asked == held);
            }
        }
    }
}
