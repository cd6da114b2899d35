//! What a cache talks to.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;

use crate::{Error, Fence, Namespace, StorageKey, lease::Leases, wire};

/// What became of a conditional write. Losing a race is an outcome, not an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum WriteOutcome {
    /// The value was stored under its fence.
    Stored,
    /// A fence moved after the snapshot, so the value may be stale and was not stored.
    VersionMismatch,
    /// The store declined the value: it is full, or the value is too large for it.
    Rejected,
    /// The cache, or this kind of write, is switched off.
    Disabled,
}

/// What a store knows of a key's fence.
#[derive(Clone, Debug)]
pub enum FenceState {
    /// This fence was live at some moment during the call.
    Live(Fence),
    /// The key had no live fence, so any frame under it is unusable.
    Missing,
    /// The fence could not be checked. The frame is neither served nor removed.
    Unknown(Error),
}

/// What a store holds under one key.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Slot {
    /// The key's fence. Batch keys have none.
    pub fence: FenceState,
    /// The stored bytes, unchecked: the cache decodes them and compares their fence.
    pub frame: Option<Bytes>,
    /// Whether this call to [`Store::reserve`] created the fence.
    pub created: bool,
}

impl Slot {
    /// A slot as it was found.
    pub fn new(fence: FenceState, frame: Option<Bytes>) -> Self {
        Self { fence, frame, created: false }
    }

    /// A slot whose fence has just been created.
    pub fn created(fence: Fence) -> Self {
        Self { fence: FenceState::Live(fence), frame: None, created: true }
    }

    /// The fence, if it is known to be live.
    pub fn live_fence(&self) -> Option<Fence> {
        match self.fence {
            FenceState::Live(fence) => Some(fence),
            FenceState::Missing | FenceState::Unknown(_) => None,
        }
    }
}

/// A frame to store while its fences are live.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Write {
    /// Where it goes.
    pub key: StorageKey,
    /// The encoded [frame](crate::wire).
    pub frame: Bytes,
    /// How long it is of use: positive, and as long as `Duration::MAX`.
    pub ttl: Duration,
    /// Its weight, at least 1.
    pub cost: u64,
    /// The fence that `key` must have. `None` for a batch key.
    pub fence: Option<Fence>,
    /// Other fences that the frame depends on: its tags', and for a batch its members'.
    pub requires: Vec<(StorageKey, Fence)>,
}

impl Write {
    /// A write that costs its length and depends on no other key.
    pub fn new(key: StorageKey, fence: Option<Fence>, frame: Bytes, ttl: Duration) -> Self {
        Self { key, cost: frame.len().max(1) as u64, frame, ttl, fence, requires: Vec::new() }
    }
}

/// Fenced storage for frames. Most backends implement the simpler [`Provider`](crate::Provider)
/// or [`VersionStore`](crate::VersionStore) and leave this to [`Split`](crate::Split).
///
/// - A fence may be lost at any time, but one that is gone **never comes back**.
/// - Each key's fence is linearizable: a call sees every call that returned before it began.
///   Nothing needs to be atomic across keys.
/// - A call may bring no keys or 200,000, all of one namespace and none twice. Results follow
///   their order.
/// - A store that does I/O puts a deadline on every call, and survives a call being dropped.
pub trait Store: Send + Sync + 'static {
    /// The fence and the frame under each key.
    fn read(&self, keys: &[StorageKey]) -> impl Future<Output = Result<Vec<Slot>, Error>> + Send;

    /// The live fence of each entry or tag key. Override it to leave the frames in the store.
    fn fences(
        &self,
        keys: &[StorageKey],
    ) -> impl Future<Output = Result<Vec<Option<Fence>>, Error>> + Send {
        async move {
            let fence = |slot: Slot| match slot.fence {
                FenceState::Live(fence) => Ok(Some(fence)),
                FenceState::Missing => Ok(None),
                FenceState::Unknown(error) => Err(error),
            };
            self.read(keys).await?.into_iter().map(fence).collect()
        }
    }

    /// Like [`read`](Self::read) for entry and tag keys, but atomically creates a fence that
    /// lasts `ttl` where there is none, in place of whatever else is there.
    ///
    /// Each attempt offers a new fence; none is ever sent twice. A key that could not be reserved
    /// comes back as [`FenceState::Unknown`].
    fn reserve(
        &self,
        keys: &[StorageKey],
        ttl: Duration,
    ) -> impl Future<Output = Result<Vec<Slot>, Error>> + Send;

    /// Stores each frame unless one of its fences was gone when the call began, and makes those
    /// fences last as long as the frame. It never creates a fence.
    ///
    /// A store that keeps fence and frame together compares and writes in one atomic step. After
    /// [`WriteOutcome::Rejected`] the key holds no value.
    fn write(
        &self,
        writes: &[Write],
    ) -> impl Future<Output = Result<Vec<WriteOutcome>, Error>> + Send;

    /// Removes frames that a read found unusable. Where it can, a store leaves alone a key whose
    /// bytes have changed since. The fence may go with the frame.
    fn discard(
        &self,
        frames: &[(StorageKey, Bytes)],
    ) -> impl Future<Output = Result<(), Error>> + Send;

    /// Deletes each key's fence, and only then its frame. `Ok` means that all fences are gone.
    fn invalidate(&self, keys: &[StorageKey]) -> impl Future<Output = Result<(), Error>> + Send;

    /// Like [`invalidate`](Self::invalidate), for a store that can fail to remove a frame after
    /// its fence has gone. That only wastes space, so it is returned inside `Ok`, to be reported.
    fn invalidate_and_free(
        &self,
        keys: &[StorageKey],
    ) -> impl Future<Output = Result<Option<Error>, Error>> + Send {
        async move { self.invalidate(keys).await.map(|()| None) }
    }

    /// Makes these fences of entries and tags last at least `ttl` from now. It never creates or
    /// shortens one, and if one is gone it may leave the others as they are.
    ///
    /// The default writes an empty batch frame that requires them. Override it to save that key.
    fn extend_fences(
        &self,
        fences: &[(StorageKey, Fence)],
        ttl: Duration,
    ) -> impl Future<Output = Result<(), Error>> + Send {
        async move {
            let Some(key) = fences.first().map(|(key, _)| key.spare_batch()) else { return Ok(()) };
            let frame = wire::batch(&key, &[], 0)?;
            let write = Write { requires: fences.to_vec(), ..Write::new(key, None, frame, ttl) };
            self.write(&[write]).await.map(drop)
        }
    }

    /// Ends every fence that the namespace had when the call began, and none outside it.
    fn clear(&self, namespace: &Namespace) -> impl Future<Output = Result<(), Error>> + Send;

    /// The store's leases, if it has been set up to grant them.
    fn leases(&self) -> Option<Arc<dyn Leases>> {
        None
    }

    /// Whether other processes can see the fences. In-process stores return `false`.
    fn shares_fences(&self) -> bool {
        true
    }

    /// A risk in how the store is set up, with its cure. A cache asks when it is built and after
    /// each failed call, and reports each message once, as an event.
    fn warning(&self) -> Option<&'static str> {
        None
    }
}

impl<S: Store> Store for Arc<S> {
    fn read(&self, keys: &[StorageKey]) -> impl Future<Output = Result<Vec<Slot>, Error>> + Send {
        (**self).read(keys)
    }

    fn fences(
        &self,
        keys: &[StorageKey],
    ) -> impl Future<Output = Result<Vec<Option<Fence>>, Error>> + Send {
        (**self).fences(keys)
    }

    fn reserve(
        &self,
        keys: &[StorageKey],
        ttl: Duration,
    ) -> impl Future<Output = Result<Vec<Slot>, Error>> + Send {
        (**self).reserve(keys, ttl)
    }

    fn write(
        &self,
        writes: &[Write],
    ) -> impl Future<Output = Result<Vec<WriteOutcome>, Error>> + Send {
        (**self).write(writes)
    }

    fn discard(
        &self,
        frames: &[(StorageKey, Bytes)],
    ) -> impl Future<Output = Result<(), Error>> + Send {
        (**self).discard(frames)
    }

    fn invalidate(&self, keys: &[StorageKey]) -> impl Future<Output = Result<(), Error>> + Send {
        (**self).invalidate(keys)
    }

    fn clear(&self, namespace: &Namespace) -> impl Future<Output = Result<(), Error>> + Send {
        (**self).clear(namespace)
    }

    fn leases(&self) -> Option<Arc<dyn Leases>> {
        (**self).leases()
    }

    fn invalidate_and_free(
        &self,
        keys: &[StorageKey],
    ) -> impl Future<Output = Result<Option<Error>, Error>> + Send {
        (**self).invalidate_and_free(keys)
    }

    fn extend_fences(
        &self,
        fences: &[(StorageKey, Fence)],
        ttl: Duration,
    ) -> impl Future<Output = Result<(), Error>> + Send {
        (**self).extend_fences(fences, ttl)
    }

    fn shares_fences(&self) -> bool {
        (**self).shares_fences()
    }

    fn warning(&self) -> Option<&'static str> {
        (**self).warning()
    }
}
