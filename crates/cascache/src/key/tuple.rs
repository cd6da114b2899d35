//! A tuple key that is made from borrowed parts.

use std::{
    fmt,
    hash::{Hash, Hasher},
    marker::PhantomData,
};

use super::{Key, KeyText};

/// A key that stands for the tuple `T`, and is made from references to its parts.
///
/// A cache that is keyed by `(String, u32)` needs an owned `String` for each call. One that is keyed
/// by `TupleKey<(String, u32)>` names the same entries, and takes a `&str`. A key whose text has up
/// to 44 bytes allocates nothing.
///
/// ```
/// use cascache::{Cache, TupleKey};
///
/// let pages: Cache<String, TupleKey<(String, u32)>> =
///     Cache::builder("page").in_memory(100)?.keyed();
/// assert_eq!(pages.storage_key(&("ada", &2).into())?, "cas:4:page:ada:2");
/// # Ok::<(), cascache::Error>(())
/// ```
///
/// The parts must have the tuple's types, in its order:
///
/// ```compile_fail,E0271
/// let swapped: cascache::TupleKey<(String, u32)> = (&2_u32, "ada").into();
/// ```
pub struct TupleKey<T> {
    text: KeyText<'static>,
    parts: PhantomData<fn() -> T>,
}

macro_rules! tuples {
    ($(($($type:ident $at:tt),*))*) => {$(
        impl<$($type: Key + ?Sized),*> From<($(&$type,)*)> for TupleKey<($($type::Owned,)*)> {
            fn from(parts: ($(&$type,)*)) -> Self {
                Self { text: KeyText::join(&[$(parts.$at.key_text()),*]), parts: PhantomData }
            }
        }
    )*};
}

tuples! {
    (A 0, B 1)
    (A 0, B 1, C 2)
    (A 0, B 1, C 2, D 3)
    (A 0, B 1, C 2, D 3, E 4)
    (A 0, B 1, C 2, D 3, E 4, F 5)
}

impl<T: 'static> Key for TupleKey<T> {
    #[inline]
    fn key_text(&self) -> KeyText<'_> {
        KeyText::from(&*self.text)
    }
}

impl<T> Clone for TupleKey<T> {
    fn clone(&self) -> Self {
        Self { text: self.text.clone(), parts: PhantomData }
    }
}

impl<T> PartialEq for TupleKey<T> {
    fn eq(&self, other: &Self) -> bool {
        *self.text == *other.text
    }
}

impl<T> Eq for TupleKey<T> {}

impl<T> Hash for TupleKey<T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.text.hash(state);
    }
}

impl<T> fmt::Debug for TupleKey<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("TupleKey").field(&self.text).finish()
    }
}
