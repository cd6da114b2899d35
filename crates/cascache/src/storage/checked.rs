//! A user's store with its replies counted, and the check of tags in it.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use cascache_core::{
    Error, ErrorKind, Fence, Namespace, Slot, Stamp, StorageKey, Store, Tag, Write, WriteOutcome,
};

use super::own_checks;

/// A reply with too few or too many results is an error, since it cannot be matched to its keys.
pub(super) struct Checked<S>(pub(super) S);

impl<S: Store> Checked<S> {
    pub(super) async fn read(&self, keys: &[StorageKey]) -> Result<Vec<Slot>, Error> {
        counted(keys, if keys.is_empty() { Vec::new() } else { self.0.read(keys).await? })
    }

    pub(super) async fn fences(&self, keys: &[StorageKey]) -> Result<Vec<Option<Fence>>, Error> {
        counted(keys, if keys.is_empty() { Vec::new() } else { self.0.fences(keys).await? })
    }

    pub(super) async fn reserve(
        &self,
        keys: &[StorageKey],
        ttl: Duration,
    ) -> Result<Vec<Slot>, Error> {
        counted(keys, if keys.is_empty() { Vec::new() } else { self.0.reserve(keys, ttl).await? })
    }

    pub(super) async fn write(&self, writes: &[Write]) -> Result<Vec<WriteOutcome>, Error> {
        counted(writes, if writes.is_empty() { Vec::new() } else { self.0.write(writes).await? })
    }
}

fn counted<K, T>(sent: &[K], results: Vec<T>) -> Result<Vec<T>, Error> {
    if results.len() == sent.len() {
        return Ok(results);
    }
    let message = format!("the store answered {} keys with {} results", sent.len(), results.len());
    Err(Error::new(ErrorKind::Store, message))
}

/// The tags that some stamps carry, and then their live fences.
pub(super) struct TagFences(HashMap<String, Option<Fence>>);

impl TagFences {
    pub(super) fn of<'a>(stamps: impl Iterator<Item = &'a Stamp>) -> Self {
        let names: HashSet<_> = stamps.flat_map(own_checks).map(Tag::name).collect();
        Self(names.into_iter().map(|name| (name.to_owned(), None)).collect())
    }

    /// Reads the fences. With no tags it costs no round trip.
    pub(super) async fn fetch(
        mut self,
        store: &Checked<impl Store>,
        namespace: &Namespace,
    ) -> Result<Self, Error> {
        if !self.0.is_empty() {
            let keys = self.0.keys().map(|name| namespace.tag(name));
            let keys = keys.collect::<Result<Vec<_>, _>>()?;
            let fences = store.fences(&keys).await?;
            self.0.values_mut().zip(fences).for_each(|(slot, fence)| *slot = fence);
        }
        Ok(self)
    }

    pub(super) fn are_live(&self, stamp: &Stamp) -> bool {
        own_checks(stamp).iter().all(|tag| self.0.get(tag.name()) == Some(&Some(tag.fence())))
    }
}
