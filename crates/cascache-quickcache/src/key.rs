//! The keys of a table. Most are short ids, which are held as two words: they cost no allocation,
//! and a lookup follows no pointer.

use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::fast::RandomState;
use quick_cache::Equivalent;

/// A key as a table holds it. It has no room for its hash, which few steps need again.
pub(crate) type OwnedKey = Text<Box<[u8]>>;

/// A key that is asked for, with its hash.
#[derive(Clone, Copy)]
pub(crate) struct KeyRef<'a> {
    pub(crate) id: Id,
    text: Text<&'a [u8]>,
}

/// The hash of all of a key. It finds the key's entry too, unless another key has the same.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Id(u64);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Text<B> {
    /// Up to 16 bytes. The two ends overlap or meet, so with the length they hold every byte.
    Short {
        len: u8,
        head: u64,
        tail: u64,
    },
    Long(B),
}

/// Makes the [`Id`] of a key. As a table's hasher it takes an `Id` for its own hash.
#[derive(Clone, Default)]
pub(crate) struct Seed(RandomState);

impl Seed {
    #[inline(always)]
    pub(crate) fn key<'a>(&self, bytes: &'a [u8]) -> KeyRef<'a> {
        let (head, tail) = match *bytes {
            [] => (0, 0),
            [first, .., last] | [first @ last] if bytes.len() < 4 => {
                (u16::from_le_bytes([first, bytes[bytes.len() / 2]]).into(), last.into())
            }
            [a, b, c, d, ..] if bytes.len() < 8 => {
                let tail = bytes.last_chunk().map_or(0, |&tail| u32::from_le_bytes(tail));
                (u32::from_le_bytes([a, b, c, d]).into(), tail.into())
            }
            _ => match bytes.first_chunk().zip(bytes.last_chunk()).filter(|_| bytes.len() <= 16) {
                Some((&head, &tail)) => (u64::from_le_bytes(head), u64::from_le_bytes(tail)),
                None => return KeyRef { id: Id(self.of_long(bytes)), text: Text::Long(bytes) },
            },
        };
        let id = Id(self.0.hash_one(joined(head, tail)) ^ bytes.len() as u64);
        KeyRef { id, text: Text::Short { len: bytes.len() as u8, head, tail } }
    }

    /// What finds the key that has `id`.
    pub(crate) fn key_with(&self, id: Id) -> impl Hash + Equivalent<OwnedKey> {
        WithId(id, self)
    }

    #[inline(always)]
    fn of_long(&self, bytes: &[u8]) -> u64 {
        let mut hasher = self.0.build_hasher();
        hasher.write(bytes);
        hasher.finish()
    }
}

#[inline(always)]
fn joined(head: u64, tail: u64) -> u128 {
    u128::from(head) << 64 | u128::from(tail)
}

impl KeyRef<'_> {
    pub(crate) fn into_owned(self) -> OwnedKey {
        match self.text {
            Text::Short { len, head, tail } => Text::Short { len, head, tail },
            Text::Long(bytes) => Text::Long(bytes.into()),
        }
    }
}

impl Id {
    /// Picks one of `count` places, which is a power of two, by bits that a hash table ignores.
    #[inline]
    pub(crate) fn among(self, count: usize) -> usize {
        (self.0 >> 32) as usize & (count - 1)
    }
}

impl Hash for KeyRef<'_> {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

impl Equivalent<OwnedKey> for KeyRef<'_> {
    #[inline(always)]
    fn equivalent(&self, held: &OwnedKey) -> bool {
        match (self.text, held) {
            (Text::Long(asked), Text::Long(held)) => *asked == **held,
            (Text::Short { len, head, tail }, &Text::Short { len: n, head: first, tail: last }) => {
                (head, tail, len) == (first, last, n)
            }
            _ => false,
        }
    }
}

/// With a [`Seed`] it gives the key's `Id`.
impl Hash for OwnedKey {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        match *self {
            Self::Short { len, head, tail } => {
                state.write_u128(joined(head, tail));
                state.write_u64(len.into());
            }
            Self::Long(ref bytes) => state.write(bytes),
        }
    }
}

struct WithId<'a>(Id, &'a Seed);

impl Hash for WithId<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

impl Equivalent<OwnedKey> for WithId<'_> {
    fn equivalent(&self, held: &OwnedKey) -> bool {
        self.0 == Id(self.1.hash_one(held))
    }
}

pub(crate) struct Seeded(Seed, u64);

impl BuildHasher for Seed {
    type Hasher = Seeded;

    #[inline]
    fn build_hasher(&self) -> Seeded {
        Seeded(self.clone(), 0)
    }
}

impl Hasher for Seeded {
    #[inline]
    fn finish(&self) -> u64 {
        self.1
    }

    #[inline]
    fn write_u64(&mut self, word: u64) {
        self.1 ^= word;
    }

    #[inline]
    fn write_u128(&mut self, ends: u128) {
        self.1 ^= self.0.0.hash_one(ends);
    }

    fn write(&mut self, bytes: &[u8]) {
        self.1 ^= self.0.of_long(bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_differ_in_any_byte_or_in_length_are_told_apart() {
        let (mut texts, seed) = (Vec::new(), Seed::default());
        for len in 0..=20 {
            texts.push("\0".repeat(len));
            texts.extend((0..len).map(|at| "\0".repeat(at) + "x" + &"\0".repeat(len - at - 1)));
        }
        for asked in &texts {
            for held in &texts {
                let [key, other] = [asked, held].map(|text| seed.key(text.as_bytes()));
                assert_eq!(key.equivalent(&other.into_owned()), asked == held);
                assert_eq!(key.id == other.id, asked == held);
                assert_eq!(key.id.0 == seed.hash_one(other.into_owned()), asked == held);
            }
        }
    }
}
