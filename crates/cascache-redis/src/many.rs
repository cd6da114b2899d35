//! A list that costs no allocation when it has one item, as most calls do.

use std::{iter::Chain, ops::Deref, option, slice, vec};

pub(crate) enum Many<T> {
    One(T),
    /// Any number, even none.
    List(Vec<T>),
}

impl<T> Many<T> {
    #[inline]
    pub(crate) fn map<U>(self, mut change: impl FnMut(T) -> U) -> Many<U> {
        match self {
            Self::One(item) => Many::One(change(item)),
            Self::List(items) => Many::List(items.into_iter().map(change).collect()),
        }
    }

    #[inline]
    pub(crate) fn into_vec(self) -> Vec<T> {
        match self {
            Self::One(item) => vec![item],
            Self::List(items) => items,
        }
    }
}

impl<T, E> Many<Result<T, E>> {
    /// Every value, or the first error.
    #[inline]
    pub(crate) fn transpose(self) -> Result<Many<T>, E> {
        match self {
            Self::One(result) => result.map(Many::One),
            Self::List(results) => results.into_iter().collect::<Result<_, _>>().map(Many::List),
        }
    }
}

impl<T> Deref for Many<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        match self {
            Self::One(item) => slice::from_ref(item),
            Self::List(items) => items,
        }
    }
}

impl<T> FromIterator<T> for Many<T> {
    #[inline]
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        let mut items = items.into_iter();
        match items.size_hint() {
            (_, Some(1)) => items.next().map_or(Self::List(Vec::new()), Self::One),
            _ => Self::List(items.collect()),
        }
    }
}

impl<T> IntoIterator for Many<T> {
    type Item = T;
    type IntoIter = Chain<option::IntoIter<T>, vec::IntoIter<T>>;

    #[inline]
    fn into_iter(self) -> Self::IntoIter {
        match self {
            Self::One(item) => Some(item).into_iter().chain(Vec::new()),
            Self::List(items) => None.into_iter().chain(items),
        }
    }
}
