//! The keys that need no code of the user's.

use std::sync::Arc;

use bytes::Bytes;

use super::{Key, KeyText};

macro_rules! texts {
    ($($type:ty),*) => {$(
        impl Key for $type {
            #[inline]
            fn key_text(&self) -> KeyText<'_> {
                KeyText::from(&self[..])
            }
        }
    )*};
}

texts!(str, String, Box<str>, Arc<str>);

macro_rules! byte_strings {
    ($($type:ty $(where $len:ident)?),*) => {$(
        impl$(<const $len: usize>)? Key for $type {
            fn key_text(&self) -> KeyText<'_> {
                KeyText::hex(self)
            }
        }
    )*};
}

byte_strings!([u8], [u8; N] where N, Vec<u8>, Box<[u8]>, Arc<[u8]>, Bytes);

impl Key for bool {
    #[inline]
    fn key_text(&self) -> KeyText<'_> {
        KeyText::from(if *self { "true" } else { "false" })
    }
}

macro_rules! integers {
    ($($type:ty),*) => {$(
        impl Key for $type {
            #[inline]
            fn key_text(&self) -> KeyText<'_> {
                self.show_text(KeyText::copy)
            }

            #[inline(always)]
            fn show_text<R>(&self, see: impl FnOnce(&str) -> R) -> R {
                see(itoa::Buffer::new().format(*self))
            }
        }
    )*};
}

integers!(u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize);

#[cfg(feature = "uuid")]
impl Key for uuid::Uuid {
    #[inline]
    fn key_text(&self) -> KeyText<'_> {
        self.show_text(KeyText::copy)
    }

    #[inline(always)]
    fn show_text<R>(&self, see: impl FnOnce(&str) -> R) -> R {
        see(self.hyphenated().encode_lower(&mut Self::encode_buffer()))
    }
}

impl Key for () {
    fn key_text(&self) -> KeyText<'_> {
        "()".into()
    }
}

macro_rules! tuples {
    ($(($($type:ident $at:tt),*))*) => {$(
        impl<$($type: Key + Clone),*> Key for ($($type,)*) {
            fn key_text(&self) -> KeyText<'_> {
                KeyText::join(&[$(self.$at.key_text()),*])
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
