//! A user's store behind one type, with its replies counted.

use std::{collections::HashMap, time::Duration};

use cascache_core::{
    BoxFuture, Bytes, Error, ErrorKind, Fence, Namespace, Slot, Stamp, StorageKey, Store, Write,
    WriteOutcome,
};

type Reply<'a, T> = BoxFuture<'a, Result<T, Error>>;

/// [`Store`] as a trait object. A reply with too few or too many results is an error, since it
/// cannot be matched to its keys.
pub(super) trait CheckedStore: Send + Sync {
    fn read<'a>(&'a self, keys: &'a [StorageKey]) -> Reply<'a, Vec<Slot>>;
    fn fences<'a>(&'a self, keys: &'a [StorageKey]) -> Reply<'a, Vec<Option<Fence>>>;
    fn reserve<'a>(&'a self, keys: &'a [StorageKey], ttl: Duration) -> Reply<'a, Vec<Slot>>;
    fn write<'a>(&'a self, writes: &'a [Write]) -> Reply<'a, Vec<WriteOutcome>>;
    fn discard<'a>(&'a self, frames: &'a [(StorageKey, Bytes)]) -> Reply<'a, ()>;
    fn invalidate<'a>(&'a self, keys: &'a [StorageKey]) -> Reply<'a, ()>;
    fn clear<'a>(&'a self, namespace: &'a Namespace) -> Reply<'a, ()>;
}

impl<S: Store> CheckedStore for S {
    fn read<'a>(&'a self, keys: &'a [StorageKey]) -> Reply<'a, Vec<Slot>> {
        Box::pin(counted(keys.len(), move || Store::read(self, keys)))
    }

    fn fences<'a>(&'a self, keys: &'a [StorageKey]) -> Reply<'a, Vec<Option<Fence>>> {
        Box::pin(counted(keys.len(), move || Store::fences(self, keys)))
    }

    fn reserve<'a>(&'a self, keys: &'a [StorageKey], ttl: Duration) -> Reply<'a, Vec<Slot>> {
        Box::pin(counted(keys.len(), move || Store::reserve(self, keys, ttl)))
    }

    fn write<'a>(&'a self, writes: &'a [Write]) -> Reply<'a, Vec<WriteOutcome>> {
        Box::pin(counted(writes.len(), move || Store::write(self, writes)))
    }

    fn discard<'a>(&'a self, frames: &'a [(StorageKey, Bytes)]) -> Reply<'a, ()> {
        Box::pin(Store::discard(self, frames))
    }

    fn invalidate<'a>(&'a self, keys: &'a [StorageKey]) -> Reply<'a, ()> {
        Box::pin(Store::invalidate(self, keys))
    }

    fn clear<'a>(&'a self, namespace: &'a Namespace) -> Reply<'a, ()> {
        Box::pin(Store::clear(self, namespace))
    }
}

async fn counted<T, F>(sent: usize, call: impl FnOnce() -> F) -> Result<Vec<T>, Error>
where
    F: Future<Output = Result<Vec<T>, Error>>,
{
    let results = if sent == 0 { Vec::new() } else { call().await? };
    if results.len() != sent {
        let message = format!("the store answered {sent} keys with {} results", results.len());
        return Err(Error::new(ErrorKind::Store, message));
    }
    Ok(results)
}

/// The tags that some stamps carry, and then their live fences.
#[derive(Default)]
pub(super) struct TagFences(HashMap<String, Option<Fence>>);

impl TagFences {
    pub(super) fn of<'a>(stamps: impl Iterator<Item = &'a Stamp>) -> Self {
        let mut tags = HashMap::new();
        for tag in stamps.flat_map(Stamp::tags) {
            if !tags.contains_key(tag.name()) {
                tags.insert(tag.name().to_owned(), None);
            }
        }
        Self(tags)
    }

    /// Reads the fences. With no tags it costs no round trip.
    pub(super) async fn fetch(
        mut self,
        store: &dyn CheckedStore,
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
        stamp.tags().iter().all(|tag| self.0.get(tag.name()) == Some(&Some(tag.fence())))
    }
}
