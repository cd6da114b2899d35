//! The forms in which a call may be given its keys.

mod batch;
mod tuple;

pub(crate) use batch::Keys;
pub use cascache_core::{Key, KeyText};
pub use tuple::TupleKey;

/// A type that a call for many keys accepts as a key of type `K`.
///
/// That is a `K` or a reference to one. For text keys it is anything that is `AsRef<str>`, and for
/// `[u8]` keys it may also be a vector or an array.
pub trait AsKey<K: ?Sized>: Sync {
    /// Borrows it as a key.
    fn as_key(&self) -> &K;
}

impl<T: AsRef<str> + Sync + ?Sized> AsKey<str> for T {
    fn as_key(&self) -> &str {
        self.as_ref()
    }
}

impl<K: Key> AsKey<K> for K {
    fn as_key(&self) -> &K {
        self
    }
}

impl<K: Key> AsKey<K> for &K {
    fn as_key(&self) -> &K {
        self
    }
}

// Not for all that is `AsRef<[u8]>`: a `Uuid` is, and would no longer tell which key is meant.
macro_rules! byte_strings {
    ($($type:ty $(where $len:ident)?),*) => {$(
        impl$(<const $len: usize>)? AsKey<[u8]> for $type {
            fn as_key(&self) -> &[u8] {
                &self[..]
            }
        }
    )*};
}

byte_strings!(&[u8], Vec<u8>, &Vec<u8>, [u8; N] where N, &[u8; N] where N);
