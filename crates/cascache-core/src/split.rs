//! A store made of a provider and a version store.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::future::{join, try_join};

use crate::{
    Error, ErrorKind, Fence, FenceState, Item, KeyKind, Namespace, Provider, Slot, StorageKey,
    Store, VersionStore, Write, WriteOutcome, wire,
};

/// A [`Store`] with frames in any [`Provider`] and fences in any [`VersionStore`].
///
/// The guarantee reaches as far as the version store does: across replicas if they share it,
/// even when each has its own provider.
///
/// Every fence is combined with one for the whole namespace, which is read in the same call.
/// Clearing deletes that one, and the provider's frames are then removed as they are met.
#[derive(Debug)]
pub struct Split<P, S>(Arc<Halves<P, S>>);

#[derive(Debug)]
struct Halves<P, S> {
    provider: P,
    versions: S,
}

impl<P, S> Clone for Split<P, S> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<P: Provider, S: VersionStore> Split<P, S> {
    /// Keeps frames in `provider` and fences in `versions`. Both may use one server.
    pub fn new(provider: P, versions: S) -> Self {
        Self(Arc::new(Halves { provider, versions }))
    }

    /// The key under which the version store holds `key`'s fence.
    pub fn fence_key(&self, key: &StorageKey) -> String {
        match key.kind() {
            KeyKind::Entry => format!("{}^{}", key.prefix(), key.name()),
            KeyKind::Tag | KeyKind::Batch => key.as_str().to_owned(),
        }
    }

    async fn live_fences(&self, keys: &[&StorageKey]) -> Result<Vec<Option<Fence>>, Error> {
        let Some(first) = keys.first() else { return Ok(Vec::new()) };
        let mut names: Vec<String> = keys.iter().map(|key| self.fence_key(key)).collect();
        names.push(namespace_fence_key(first.prefix()));
        let mut fences = counted(self.0.versions.read(&borrowed(&names)).await?, names.len())?;
        let outer = fences.pop().flatten();
        Ok(fences.into_iter().map(|fence| Some(fence?.under(outer?))).collect())
    }

    /// Checks the fences of the slots at `indexes`.
    async fn check(&self, keys: &[StorageKey], indexes: &[usize]) -> Vec<FenceState> {
        let keys: Vec<_> = indexes.iter().map(|&index| &keys[index]).collect();
        let state = |fence: Option<Fence>| fence.map_or(FenceState::Missing, FenceState::Live);
        match self.live_fences(&keys).await {
            Ok(fences) => fences.into_iter().map(state).collect(),
            Err(error) => vec![FenceState::Unknown(error); indexes.len()],
        }
    }

    /// Fetches the frames of the slots at `indexes`.
    async fn fetch(
        &self,
        keys: &[StorageKey],
        indexes: &[usize],
    ) -> Result<Vec<Option<Bytes>>, Error> {
        match indexes {
            [] => Ok(Vec::new()),
            &[index] => Ok(vec![self.0.provider.get(keys[index].as_str()).await?]),
            _ => {
                let names: Vec<_> = indexes.iter().map(|&index| keys[index].as_str()).collect();
                counted(self.0.provider.get_many(&names).await?, names.len())
            }
        }
    }

    /// Whether each write's fences are all live.
    async fn are_current(&self, writes: &[Write]) -> Result<Vec<bool>, Error> {
        let mut live: HashMap<&StorageKey, Option<Fence>> =
            writes.iter().flat_map(conditions).map(|(key, _)| (key, None)).collect();
        let keys: Vec<_> = live.keys().copied().collect();
        live.extend(keys.iter().copied().zip(self.live_fences(&keys).await?));
        let current = |write| conditions(write).all(|(key, fence)| live[key] == Some(fence));
        Ok(writes.iter().map(current).collect())
    }

    /// Makes the writes' fences outlast them. One call serves all, so all get the longest TTL.
    async fn extend(&self, writes: &[&Write]) -> Result<(), Error> {
        let keys = writes.iter().flat_map(|write| conditions(write));
        let mut names: Vec<String> = keys.map(|(key, _)| self.fence_key(key)).collect();
        names.sort_unstable();
        names.dedup();
        match writes.iter().map(|write| write.ttl).max() {
            Some(ttl) if !names.is_empty() => self.0.versions.extend(&borrowed(&names), ttl).await,
            _ => Ok(()),
        }
    }

    fn is_mispaired(&self) -> bool {
        self.0.provider.is_shared() && !self.0.versions.is_shared()
    }
}

impl<P: Provider, S: VersionStore> Store for Split<P, S> {
    async fn read(&self, keys: &[StorageKey]) -> Result<Vec<Slot>, Error> {
        let fenced = indexes(keys.len(), |index| keys[index].kind() != KeyKind::Batch);
        let framed = indexes(keys.len(), |index| keys[index].kind() != KeyKind::Tag);
        let (fences, frames) = join(self.check(keys, &fenced), self.fetch(keys, &framed)).await;

        let mut slots = vec![Slot::new(FenceState::Missing, None); keys.len()];
        framed.iter().zip(frames?).for_each(|(&index, frame)| slots[index].frame = frame);
        fenced.iter().zip(fences).for_each(|(&index, fence)| slots[index].fence = fence);

        // The two reads ran side by side, so a frame may be newer than the fence that was seen.
        // Look again rather than have the cache remove a good entry.
        let doubtful = indexes(keys.len(), |index| {
            let Slot { fence, frame, .. } = &slots[index];
            let carried = frame.as_ref().and_then(|frame| wire::fence_of(frame, &keys[index]));
            carried.is_some()
                && carried != slots[index].live_fence()
                && !matches!(fence, FenceState::Unknown(_))
        });
        let fences = self.check(keys, &doubtful).await;
        doubtful.iter().zip(fences).for_each(|(&index, fence)| slots[index].fence = fence);
        Ok(slots)
    }

    async fn fences(&self, keys: &[StorageKey]) -> Result<Vec<Option<Fence>>, Error> {
        self.live_fences(&keys.iter().collect::<Vec<_>>()).await
    }

    async fn reserve(&self, keys: &[StorageKey], ttl: Duration) -> Result<Vec<Slot>, Error> {
        let Some(first) = keys.first() else { return Ok(Vec::new()) };
        let names: Vec<String> = keys.iter().map(|key| self.fence_key(key)).collect();
        let outer_name = namespace_fence_key(first.prefix());
        let (reserved, outer) = try_join(
            self.0.versions.reserve(&borrowed(&names), ttl),
            self.0.versions.reserve(&[&outer_name], Duration::MAX),
        )
        .await?;
        let outer = counted(outer, 1)?[0].fence;
        let mut slots: Vec<Slot> = counted(reserved, keys.len())?
            .into_iter()
            .map(|own| Slot { created: own.created, ..Slot::created(own.fence.under(outer)) })
            .collect();

        // The snapshot stands even if the provider is down. A frame under another fence may be
        // newer than the snapshot, so it is left for a read to judge.
        let framed = indexes(keys.len(), |index| {
            !slots[index].created && keys[index].kind() == KeyKind::Entry
        });
        let frames = self.fetch(keys, &framed).await.unwrap_or_default();
        for (&index, frame) in framed.iter().zip(frames) {
            let live = slots[index].live_fence();
            slots[index].frame = frame.filter(|frame| {
                wire::fence_of(frame, &keys[index]).is_none_or(|carried| Some(carried) == live)
            });
        }
        Ok(slots)
    }

    async fn write(&self, writes: &[Write]) -> Result<Vec<WriteOutcome>, Error> {
        // An invalidate may land after this check. The frame then carries a dead fence, and no
        // read serves it.
        let current = self.are_current(writes).await?;
        let chosen = indexes(writes.len(), |index| current[index]);
        let mut outcomes = vec![WriteOutcome::VersionMismatch; writes.len()];
        if chosen.is_empty() {
            return Ok(outcomes);
        }
        let passed: Vec<&Write> = chosen.iter().map(|&index| &writes[index]).collect();
        let items: Vec<Item<'_>> = passed
            .iter()
            .map(|write| {
                Item::new(write.key.as_str(), write.frame.clone(), write.ttl).with_cost(write.cost)
            })
            .collect();
        let (accepted, ()) =
            try_join(self.0.provider.set_many(&items), self.extend(&passed)).await?;
        for (&index, accepted) in chosen.iter().zip(counted(accepted, chosen.len())?) {
            outcomes[index] = if accepted { WriteOutcome::Stored } else { WriteOutcome::Rejected };
        }
        Ok(outcomes)
    }

    async fn discard(&self, frames: &[(StorageKey, Bytes)]) -> Result<(), Error> {
        let seen: Vec<_> = frames.iter().map(|(key, seen)| (key.as_str(), seen.clone())).collect();
        self.0.provider.delete_unchanged(&seen).await
    }

    async fn invalidate(&self, keys: &[StorageKey]) -> Result<(), Error> {
        self.invalidate_and_free(keys).await.map(drop)
    }

    async fn invalidate_and_free(&self, keys: &[StorageKey]) -> Result<Option<Error>, Error> {
        let names: Vec<String> = keys.iter().map(|key| self.fence_key(key)).collect();
        self.0.versions.delete(&borrowed(&names)).await?;

        let framed = keys.iter().filter(|key| key.kind() != KeyKind::Tag);
        let framed: Vec<_> = framed.map(StorageKey::as_str).collect();
        if framed.is_empty() {
            return Ok(None);
        }
        // Without its fence a frame is dead, so removing it only frees space. The exception is a
        // frame under another process's private fence.
        let removed = self.0.provider.delete_many(&framed).await;
        if self.is_mispaired() { removed.map(|()| None) } else { Ok(removed.err()) }
    }

    async fn extend_fences(
        &self,
        fences: &[(StorageKey, Fence)],
        ttl: Duration,
    ) -> Result<(), Error> {
        let names: Vec<String> = fences.iter().map(|(key, _)| self.fence_key(key)).collect();
        self.0.versions.extend(&borrowed(&names), ttl).await
    }

    async fn clear(&self, namespace: &Namespace) -> Result<(), Error> {
        self.0.versions.delete(&[&namespace_fence_key(namespace.prefix())]).await
    }

    fn shares_fences(&self) -> bool {
        self.0.versions.is_shared()
    }

    fn warning(&self) -> Option<&'static str> {
        let mispaired = self.is_mispaired().then_some(
            "values are in a shared provider but fences are local to this process, so replicas \
             cannot invalidate each other: give Split a shared VersionStore",
        );
        mispaired.or(self.0.versions.warning()).or(self.0.provider.warning())
    }
}

fn namespace_fence_key(prefix: &str) -> String {
    format!("{prefix}!")
}

/// Every fence that must be live for `write` to go ahead.
fn conditions(write: &Write) -> impl Iterator<Item = (&StorageKey, Fence)> {
    let own = write.fence.map(|fence| (&write.key, fence));
    own.into_iter().chain(write.requires.iter().map(|(key, fence)| (key, *fence)))
}

fn indexes(len: usize, keep: impl Fn(usize) -> bool) -> Vec<usize> {
    (0..len).filter(|&index| keep(index)).collect()
}

fn borrowed(names: &[String]) -> Vec<&str> {
    names.iter().map(String::as_str).collect()
}

/// Refuses a reply whose results cannot be matched to the keys that were sent.
fn counted<T>(results: Vec<T>, keys: usize) -> Result<Vec<T>, Error> {
    if results.len() == keys {
        return Ok(results);
    }
    let message = format!("a backend returned {} results for {keys} keys", results.len());
    Err(Error::new(ErrorKind::Store, message))
}
