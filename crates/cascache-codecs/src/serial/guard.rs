//! Stands between a format and a type, and charges each step to the [`Bounds`].
//!
//! The formats' own limits fall short: postcard has none, rmp-serde's skips enums, and none sees
//! a type that recurses through `Option`.

use std::fmt;

use serde::de::{
    self, Deserialize, DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

use super::bounds::{Bounds, Breach};

/// A longer claimed length is withheld from the type, which would allocate for it up front.
const MAX_SIZE_HINT: usize = 1024;

/// A `V`, or the bound that decoding it ran into.
pub(super) struct Guarded<V>(pub(super) Result<V, Breach>);

impl<'de, V: Deserialize<'de>> Guarded<V> {
    /// Decodes a value whose collections hold at most `elements` elements in all.
    pub(super) fn with_elements<D: Deserializer<'de>>(
        format: D,
        elements: usize,
    ) -> Result<Self, D::Error> {
        let bounds = Bounds::new(elements);
        let value = V::deserialize(Guard { inner: format, bounds: &bounds, collection: false });
        match bounds.breach() {
            Some(breach) => Ok(Self(Err(breach))),
            None => value.map(|value| Self(Ok(value))),
        }
    }
}

/// For self-describing formats, where each element takes a byte and so the input bounds them.
impl<'de, V: Deserialize<'de>> Deserialize<'de> for Guarded<V> {
    fn deserialize<D: Deserializer<'de>>(format: D) -> Result<Self, D::Error> {
        Self::with_elements(format, usize::MAX)
    }
}

/// Any of serde's decoding roles, guarded.
struct Guard<'a, T> {
    inner: T,
    bounds: &'a Bounds,
    /// The input sets the number of elements, as it does not for a struct or a tuple.
    collection: bool,
}

impl<'a, T> Guard<'a, T> {
    #[inline]
    fn wrap<U>(&self, inner: U, collection: bool) -> Guard<'a, U> {
        Guard { inner, bounds: self.bounds, collection }
    }

    #[inline]
    fn count<E: de::Error>(&self) -> Result<(), E> {
        if self.collection { self.bounds.count_element() } else { Ok(()) }
    }
}

/// Forwards methods that take a visitor, guarding the visitor.
macro_rules! forward_requests {
    (collection: $collection:literal, $($method:ident($($arg:ident: $type:ty),*))*) => {$(
        #[inline]
        fn $method<V>(self, $($arg: $type,)* visitor: V) -> Result<V::Value, Self::Error>
        where
            V: Visitor<'de>,
        {
            let visitor = self.wrap(visitor, $collection);
            self.inner.$method($($arg,)* visitor)
        }
    )*};
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Guard<'_, D> {
    type Error = D::Error;

    forward_requests! { collection: true, deserialize_seq() deserialize_map() }

    forward_requests! {
        collection: false,
        deserialize_any() deserialize_ignored_any() deserialize_identifier()
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
        deserialize_f32() deserialize_f64() deserialize_bool() deserialize_char()
        deserialize_str() deserialize_string() deserialize_bytes() deserialize_byte_buf()
        deserialize_option() deserialize_unit()
        deserialize_unit_struct(name: &'static str)
        deserialize_newtype_struct(name: &'static str)
        deserialize_tuple(len: usize)
        deserialize_tuple_struct(name: &'static str, len: usize)
        deserialize_struct(name: &'static str, fields: &'static [&'static str])
        deserialize_enum(name: &'static str, variants: &'static [&'static str])
    }

    fn is_human_readable(&self) -> bool {
        self.inner.is_human_readable()
    }
}

/// Forwards visits that cannot recurse.
macro_rules! forward_leaves {
    ($($method:ident($($value:ident: $type:ty)?))*) => {$(
        #[inline]
        fn $method<E: de::Error>(self $(, $value: $type)?) -> Result<Self::Value, E> {
            self.inner.$method($($value)?)
        }
    )*};
}

/// Forwards visits that can recurse, charging so many levels of nesting for each.
macro_rules! forward_branches {
    ($($method:ident($role:ident) costs $levels:literal)*) => {$(
        #[inline]
        fn $method<A: $role<'de>>(self, access: A) -> Result<Self::Value, A::Error> {
            let _descent = self.bounds.descend::<A::Error>($levels)?;
            let access = self.wrap(access, self.collection);
            self.inner.$method(access)
        }
    )*};
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Guard<'_, V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.expecting(f)
    }

    forward_leaves! {
        visit_i8(v: i8) visit_i16(v: i16) visit_i32(v: i32) visit_i64(v: i64) visit_i128(v: i128)
        visit_u8(v: u8) visit_u16(v: u16) visit_u32(v: u32) visit_u64(v: u64) visit_u128(v: u128)
        visit_f32(v: f32) visit_f64(v: f64) visit_bool(v: bool) visit_char(v: char)
        visit_str(v: &str) visit_borrowed_str(v: &'de str) visit_string(v: String)
        visit_bytes(v: &[u8]) visit_borrowed_bytes(v: &'de [u8]) visit_byte_buf(v: Vec<u8>)
        visit_none() visit_unit()
    }

    forward_branches! {
        visit_some(Deserializer) costs 0
        visit_newtype_struct(Deserializer) costs 0
        visit_seq(SeqAccess) costs 1
        visit_map(MapAccess) costs 1
        visit_enum(EnumAccess) costs 1
    }
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Guard<'_, S> {
    type Value = S::Value;

    #[inline]
    fn deserialize<D: Deserializer<'de>>(self, format: D) -> Result<S::Value, D::Error> {
        let format = self.wrap(format, false);
        self.inner.deserialize(format)
    }
}

impl<'de, A: SeqAccess<'de>> SeqAccess<'de> for Guard<'_, A> {
    type Error = A::Error;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.count::<A::Error>()?;
        self.inner.next_element_seed(self.wrap(seed, false))
    }

    fn size_hint(&self) -> Option<usize> {
        self.inner.size_hint().filter(|&len| len <= MAX_SIZE_HINT)
    }
}

impl<'de, A: MapAccess<'de>> MapAccess<'de> for Guard<'_, A> {
    type Error = A::Error;

    #[inline]
    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.count::<A::Error>()?;
        self.inner.next_key_seed(self.wrap(seed, false))
    }

    #[inline]
    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        self.inner.next_value_seed(self.wrap(seed, false))
    }

    fn size_hint(&self) -> Option<usize> {
        self.inner.size_hint().filter(|&len| len <= MAX_SIZE_HINT)
    }
}

impl<'a, 'de, A: EnumAccess<'de>> EnumAccess<'de> for Guard<'a, A> {
    type Error = A::Error;
    type Variant = Guard<'a, A::Variant>;

    #[inline]
    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), A::Error> {
        let seed = self.wrap(seed, false);
        let (name, inner) = self.inner.variant_seed(seed)?;
        Ok((name, Guard { inner, bounds: self.bounds, collection: false }))
    }
}

impl<'de, A: VariantAccess<'de>> VariantAccess<'de> for Guard<'_, A> {
    type Error = A::Error;

    #[inline]
    fn unit_variant(self) -> Result<(), A::Error> {
        self.inner.unit_variant()
    }

    #[inline]
    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, A::Error> {
        let seed = self.wrap(seed, false);
        self.inner.newtype_variant_seed(seed)
    }

    forward_requests! {
        collection: false,
        tuple_variant(len: usize)
        struct_variant(fields: &'static [&'static str])
    }
}
