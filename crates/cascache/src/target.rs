//! What an invalidation covers.

use std::borrow::Cow;

use cascache_core::{BoxFuture, Error, event::Scope};

use crate::many::{Many, many};

/// Checked keys or tags without repeats, or everything.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Target<'a> {
    Keys(Many<Cow<'a, str>>),
    Tags(Many<Cow<'a, str>>),
    All,
}

impl<'a> Target<'a> {
    #[inline]
    pub(crate) fn keys(keys: &[&'a str]) -> Self {
        Self::Keys(many(keys.iter().map(|&key| key.into())))
    }

    pub(crate) fn tag(tag: &'a str) -> Self {
        Self::Tags(Many::from_buf([tag.into()]))
    }

    #[inline]
    pub(crate) fn scope(&self) -> Scope {
        match self {
            Self::Keys(_) => Scope::Key,
            Self::Tags(_) => Scope::Tag,
            Self::All => Scope::Namespace,
        }
    }

    #[inline]
    pub(crate) fn names(&self) -> &[Cow<'a, str>] {
        match self {
            Self::Keys(names) | Self::Tags(names) => names,
            Self::All => &[],
        }
    }

    /// How many things it covers. The namespace is one.
    #[inline]
    pub(crate) fn count(&self) -> usize {
        if matches!(self, Self::All) { 1 } else { self.names().len() }
    }
}

/// Somewhere that an invalidation takes effect.
pub(crate) trait Erase: Send + Sync + 'static {
    /// Ends the target's fences. After `Ok`, no replica serves what they covered.
    fn erase<'a>(&'a self, target: &'a Target<'_>) -> BoxFuture<'a, Result<(), Error>>;
}
