//! The keys of a table. Each carries its hash, so it is hashed once. Most are short ids, which are
//! held as two words: they cost no allocation, and a lookup follows no pointer.

use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::fast::RandomState;
use quick_cache::Equivalent;

pub(crate) type OwnedKey = Key<Box<[u8]>>;
pub(crate) type KeyRef<'a> = Key<&'a [u8]>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Key<B> {
    pub(crate) id: Id,
    text: Text<B>,
}

/// The hash of all of a key. It finds the key's entry too, unless another key has the same.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Id(u64);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Text<B> {
    /// Up to 16 bytes. The two ends overlap or meet, so with the length they hold every byte.
    Short {
        len: u8,
        head: u64,
        tail: u64,
    },
    Long(B),
}

impl<'a> KeyRef<'a> {
    #[inline(always)]
    pub(crate) fn of(bytes: &'a [u8], seed: &RandomState) -> Self {
        let (head, tail) = if bytes.len() > 16 {
            let mut hasher = seed.build_hasher();
            hasher.write(bytes);
            return Self { id: Id(hasher.finish()), text: Text::Long(bytes) };
        } else if let Some((&head, &tail)) = bytes.first_chunk().zip(bytes.last_chunk()) {
            (u64::from_le_bytes(head), u64::from_le_bytes(tail))
        } else if let Some((&head, &tail)) = bytes.first_chunk().zip(bytes.last_chunk()) {
            (u32::from_le_bytes(head).into(), u32::from_le_bytes(tail).into())
        } else if let Some((&first, &last)) = bytes.first().zip(bytes.last()) {
            (u16::from_le_bytes([first, bytes[bytes.len() / 2]]).into(), last.into())
        } else {
            (0, 0)
        };
        let hash = seed.hash_one(u128::from(head) << 64 | u128::from(tail)) ^ bytes.len() as u64;
        Self { id: Id(hash), text: Text::Short { len: bytes.len() as u8, head, tail } }
    }

    pub(crate) fn into_owned(self) -> OwnedKey {
        let text = match self.text {
            Text::Short { len, head, tail } => Text::Short { len, head, tail },
            Text::Long(bytes) => Text::Long(bytes.into()),
        };
        Key { id: self.id, text }
    }
}

impl Id {
    /// Picks one of `count` places, which is a power of two, by bits that a hash table ignores.
    #[inline]
    pub(crate) fn among(self, count: usize) -> usize {
        (self.0 >> 32) as usize & (count - 1)
    }
}

impl<B> Hash for Key<B> {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

impl Equivalent<OwnedKey> for KeyRef<'_> {
    #[inline(always)]
    fn equivalent(&self, held: &OwnedKey) -> bool {
        match (self.text, &held.text) {
            (Text::Long(asked), Text::Long(held)) => *asked == **held,
            (Text::Short { len, head, tail }, held) => *held == Text::Short { len, head, tail },
            _ => false,
        }
    }
}

impl Equivalent<OwnedKey> for Id {
    fn equivalent(&self, held: &OwnedKey) -> bool {
        *self == held.id
    }
}

/// Takes an [`Id`] for its own hash.
#[derive(Clone, Copy, Default)]
pub(crate) struct ById(u64);

impl BuildHasher for ById {
    type Hasher = Self;

    #[inline]
    fn build_hasher(&self) -> Self {
        Self(0)
    }
}

impl Hasher for ById {
    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }

    #[inline]
    fn write_u64(&mut self, id: u64) {
        self.0 = id;
    }

    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.iter().fold(self.0, |hash, &byte| hash.rotate_left(8) ^ u64::from(byte));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_differ_in_any_byte_or_in_length_are_told_apart() {
        let (mut texts, seed) = (Vec::new(), RandomState::default());
        for len in 0..=20 {
            texts.push("\0".repeat(len));
            texts.extend((0..len).map(|at| "\0".repeat(at) + "x" + &"\0".repeat(len - at - 1)));
        }
        for asked in &texts {
            for held in &texts {
                let [key, other] = [asked, held].map(|text| Key::of(text.as_bytes(), &seed));
                assert_eq!(key.equivalent(&other.into_owned()), asked == held);
                assert_eq!(key.id == other.id, asked == held);
            }
        }
    }
}
