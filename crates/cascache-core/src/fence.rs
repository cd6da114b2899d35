//! Fences, and the stamp of fences that an entry carries.

use std::{fmt, sync::Arc};

use crate::Error;

/// An opaque token that never repeats, across processes and restarts.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Fence([u8; Fence::LEN]);

impl Fence {
    /// The length of a fence in bytes.
    pub const LEN: usize = 16;

    /// A new fence from the operating system's random source, so that forked processes and cloned
    /// machines do not repeat each other.
    ///
    /// Offer each fence to a server once. A retry mints another: replaying a reservation after an
    /// invalidate would bring the deleted fence back.
    pub fn mint() -> Result<Self, Error> {
        let mut bytes = [0; Self::LEN];
        getrandom::fill(&mut bytes)
            .map_err(|cause| Error::store("no random bytes for a fence", cause.to_string()))?;
        Ok(Self(bytes))
    }

    /// The fence with these bytes.
    pub const fn from_bytes(bytes: [u8; Self::LEN]) -> Self {
        Self(bytes)
    }

    /// The fence with these bytes, unless there are too few or too many.
    pub fn from_slice(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }

    /// The bytes to store.
    pub const fn as_bytes(&self) -> &[u8; Self::LEN] {
        &self.0
    }

    /// A fence that changes whenever either of two independent random fences does.
    pub(crate) fn under(self, outer: Self) -> Self {
        Self((u128::from_ne_bytes(self.0) ^ u128::from_ne_bytes(outer.0)).to_ne_bytes())
    }
}

impl fmt::Debug for Fence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Fence({:032x})", u128::from_be_bytes(self.0))
    }
}

/// A tag with the fence it had when an entry's load began.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Tag {
    name: Arc<str>,
    fence: Fence,
}

impl Tag {
    /// The tag `name` at `fence`.
    pub fn new(name: impl Into<Arc<str>>, fence: Fence) -> Self {
        Self { name: name.into(), fence }
    }

    /// The name that the user gave.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The fence that was snapshotted.
    pub fn fence(&self) -> Fence {
        self.fence
    }
}

/// The fences that one snapshot saw: the key's and its tags'. It is current while all are live.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Stamp {
    fence: Fence,
    // Boxed twice so that an untagged entry spends one word on it.
    tags: Option<Arc<Box<[Tag]>>>,
}

impl Stamp {
    /// The stamp of an untagged entry.
    pub fn new(fence: Fence) -> Self {
        Self { fence, tags: None }
    }

    /// This stamp with `tags` in place of its own.
    #[must_use]
    pub fn with_tags(self, tags: impl IntoIterator<Item = Tag>) -> Self {
        let tags: Box<[Tag]> = tags.into_iter().collect();
        Self { fence: self.fence, tags: (!tags.is_empty()).then(|| Arc::new(tags)) }
    }

    /// The key's fence.
    #[inline]
    pub fn fence(&self) -> Fence {
        self.fence
    }

    /// The tags with their fences.
    #[inline]
    pub fn tags(&self) -> &[Tag] {
        self.tags.as_deref().map_or(&[], |tags| tags)
    }
}
