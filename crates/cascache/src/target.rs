//! What an invalidation covers.

use cascache_core::{BoxFuture, Error, event::Scope};

/// Checked keys or tags without repeats, or everything.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Target {
    Keys(Vec<String>),
    Tags(Vec<String>),
    All,
}

impl Target {
    pub(crate) fn keys(keys: &[&str]) -> Self {
        Self::Keys(keys.iter().map(|&key| key.to_owned()).collect())
    }

    pub(crate) fn scope(&self) -> Scope {
        match self {
            Self::Keys(_) => Scope::Key,
            Self::Tags(_) => Scope::Tag,
            Self::All => Scope::Namespace,
        }
    }

    pub(crate) fn names(&self) -> &[String] {
        match self {
            Self::Keys(names) | Self::Tags(names) => names,
            Self::All => &[],
        }
    }

    /// How many things it covers. The namespace is one.
    pub(crate) fn count(&self) -> usize {
        if *self == Self::All { 1 } else { self.names().len() }
    }
}

/// Somewhere that an invalidation takes effect.
pub(crate) trait Erase: Send + Sync + 'static {
    /// Ends the target's fences. After `Ok`, no replica serves what they covered.
    fn erase<'a>(&'a self, target: &'a Target) -> BoxFuture<'a, Result<(), Error>>;
}
