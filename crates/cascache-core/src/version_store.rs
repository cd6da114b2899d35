//! Where fences live.

use std::{sync::Arc, time::Duration};

use crate::{Error, Fence};

/// The live fence of a key after [`VersionStore::reserve`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reserved {
    /// The fence.
    pub fence: Fence,
    /// Whether this call created it.
    pub created: bool,
}

impl Reserved {
    /// A fence that this call created.
    pub fn created(fence: Fence) -> Self {
        Self { fence, created: true }
    }

    /// A fence that was already there.
    pub fn existing(fence: Fence) -> Self {
        Self { fence, created: false }
    }
}

/// Holds one [`Fence`] per key. The guarantee rests on it.
///
/// - A fence may be lost at any time, but one that is gone **never comes back**.
/// - Each key is linearizable: a call sees every call that returned before it began. So no reads
///   from replicas. Nothing needs to be atomic across keys.
/// - Keys are any text of up to 34 KiB. A call may bring none or 200,000, but none twice.
///   Results follow their order. TTLs are positive and may be `Duration::MAX`.
/// - A store that does I/O puts a deadline on every call, and survives a call being dropped.
pub trait VersionStore: Send + Sync + 'static {
    /// The live fence of each key.
    fn read(&self, keys: &[&str])
    -> impl Future<Output = Result<Vec<Option<Fence>>, Error>> + Send;

    /// The live fence of each key, atomically creating one that lasts `ttl` where there is none.
    ///
    /// Each attempt offers a newly [minted](Fence::mint) fence; none is ever sent twice. Data that
    /// is not a fence counts as none and is replaced.
    fn reserve(
        &self,
        keys: &[&str],
        ttl: Duration,
    ) -> impl Future<Output = Result<Vec<Reserved>, Error>> + Send;

    /// Makes each live fence last at least `ttl` from now. It never creates or shortens one.
    fn extend(
        &self,
        keys: &[&str],
        ttl: Duration,
    ) -> impl Future<Output = Result<(), Error>> + Send;

    /// Deletes each key's fence. `Ok` means that all are gone.
    fn delete(&self, keys: &[&str]) -> impl Future<Output = Result<(), Error>> + Send;

    /// Whether other processes can see the fences. In-process stores return `false`.
    fn is_shared(&self) -> bool {
        true
    }

    /// A risk in its set-up, which [`Split`](crate::Split) reports as the store's
    /// [`warning`](crate::Store::warning).
    fn warning(&self) -> Option<&'static str> {
        None
    }
}

impl<S: VersionStore> VersionStore for Arc<S> {
    fn read(
        &self,
        keys: &[&str],
    ) -> impl Future<Output = Result<Vec<Option<Fence>>, Error>> + Send {
        (**self).read(keys)
    }

    fn reserve(
        &self,
        keys: &[&str],
        ttl: Duration,
    ) -> impl Future<Output = Result<Vec<Reserved>, Error>> + Send {
        (**self).reserve(keys, ttl)
    }

    fn extend(
        &self,
        keys: &[&str],
        ttl: Duration,
    ) -> impl Future<Output = Result<(), Error>> + Send {
        (**self).extend(keys, ttl)
    }

    fn delete(&self, keys: &[&str]) -> impl Future<Output = Result<(), Error>> + Send {
        (**self).delete(keys)
    }

    fn is_shared(&self) -> bool {
        (**self).is_shared()
    }

    fn warning(&self) -> Option<&'static str> {
        (**self).warning()
    }
}
