//! Fences, and the stamp of fences that an entry carries.

use std::{fmt, sync::Arc};

use crate::{Error, StorageKey};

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

/// The fence of a key or a tag that a loader read, in any namespace.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Input {
    key: Arc<StorageKey>,
    fence: Fence,
}

impl Input {
    /// The entry or tag `key` at `fence`.
    pub fn new(key: impl Into<Arc<StorageKey>>, fence: Fence) -> Self {
        Self { key: key.into(), fence }
    }

    /// The entry or tag that was read.
    pub fn key(&self) -> &StorageKey {
        &self.key
    }

    /// The fence under which the read was answered.
    pub fn fence(&self) -> Fence {
        self.fence
    }
}

/// The fences that an entry stands under: those of its key and tags, which one snapshot saw, and
/// those of its inputs. It is current while all are live.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Stamp {
    fence: Fence,
    // Apart, so that an entry with neither spends one word on them.
    others: Option<Arc<Others>>,
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Others {
    tags: Box<[Tag]>,
    inputs: Option<Arc<[Input]>>,
}

impl Stamp {
    /// The stamp of an entry with no tags and no inputs.
    pub fn new(fence: Fence) -> Self {
        Self { fence, others: None }
    }

    /// This stamp with `tags` in place of its own.
    #[must_use]
    pub fn with_tags(self, tags: impl IntoIterator<Item = Tag>) -> Self {
        let inputs = self.others.and_then(|others| others.inputs.clone());
        Self::of(self.fence, tags.into_iter().collect(), inputs)
    }

    /// This stamp with `inputs` in place of its own.
    #[must_use]
    pub fn with_inputs(self, inputs: impl Into<Arc<[Input]>>) -> Self {
        let inputs = Some(inputs.into()).filter(|inputs| !inputs.is_empty());
        Self::of(self.fence, self.tags().into(), inputs)
    }

    /// The fences of the key and the tags alone.
    #[must_use]
    pub fn without_inputs(self) -> Self {
        if self.inputs().is_empty() { self } else { self.with_inputs([]) }
    }

    /// The key's fence.
    #[inline]
    pub fn fence(&self) -> Fence {
        self.fence
    }

    /// The tags with their fences.
    #[inline]
    pub fn tags(&self) -> &[Tag] {
        self.others.as_deref().map_or(&[], |others| &others.tags)
    }

    /// The fences that the entry inherited from the values that it was built from.
    #[inline]
    pub fn inputs(&self) -> &[Input] {
        self.others.as_deref().and_then(|others| others.inputs.as_deref()).unwrap_or_default()
    }

    fn of(fence: Fence, tags: Box<[Tag]>, inputs: Option<Arc<[Input]>>) -> Self {
        let has_others = !tags.is_empty() || inputs.is_some();
        Self { fence, others: has_others.then(|| Arc::new(Others { tags, inputs })) }
    }
}
