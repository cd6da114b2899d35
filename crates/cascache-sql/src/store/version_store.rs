//! Fences in a table.
//!
//! A fence is reported gone only once its row is, so neither a clock that is set back nor an
//! extension that commits late can bring it back.

use std::{collections::HashMap, sync::Arc, time::Duration};

use cascache_core::{Bytes, Error, ErrorKind, Fence, Reserved, VersionStore};

use super::{
    StoreDialect,
    sweep::Swept,
    table::NewRow,
    tables::{BATCH_KEYS, Found, by_key, digests},
};
use crate::driver::Digest;

/// A [`VersionStore`] on a table, from
/// [`SqlBackend::version_store`](crate::SqlBackend::version_store).
///
/// Deleting rows from the table by hand is always safe: it invalidates their keys.
#[derive(Debug)]
pub struct SqlVersionStore<DB: StoreDialect> {
    shared: Arc<Swept<DB>>,
}

impl<DB: StoreDialect> Clone for SqlVersionStore<DB> {
    fn clone(&self) -> Self {
        Self::new(Arc::clone(&self.shared))
    }
}

impl<DB: StoreDialect> SqlVersionStore<DB> {
    pub(crate) fn new(shared: Arc<Swept<DB>>) -> Self {
        Self { shared }
    }

    async fn select(&self, keys: &[Digest]) -> Result<Found, Error> {
        let tables = self.shared.tables();
        tables.select(&tables.fences, keys).await
    }

    /// Deletes the fences of the sorted `keys`, here and on any synchronous standby.
    async fn remove(&self, keys: &[Digest]) -> Result<(), Error> {
        let tables = self.shared.tables();
        if !DB::HAS_STANDBYS {
            return tables.run(tables.fences.delete(keys)).await.map(drop);
        }
        let deleted = tables.run(tables.fences.delete_everywhere(keys)).await?;
        if deleted.len() == keys.len() {
            return Ok(());
        }
        let table = tables.fences.name();
        let message = format!("a delete left rows in {table}: drop its policy or trigger");
        Err(Error::new(ErrorKind::Store, message))
    }

    /// Offers a new fence for each of the sorted `keys`, and returns the ones that are live.
    async fn offer(
        &self,
        keys: &[Digest],
        ttl: Duration,
    ) -> Result<Vec<(Digest, Reserved)>, Error> {
        let tables = self.shared.tables();
        let mut offers = Vec::new();
        let statement = || {
            offers = keys.iter().map(|_| Fence::mint()).collect::<Result<_, _>>()?;
            let row = |(&key, fence): (_, &Fence)| {
                let data = Bytes::copy_from_slice(fence.as_bytes());
                NewRow { key, data, ttl }
            };
            let rows: Vec<_> = keys.iter().zip(&offers).map(row).collect();
            Ok(tables.fences.reserve(&rows))
        };
        let live: Found = by_key(tables.runner.run_with(statement).await?).collect();
        let outcome = |(key, offer)| match fence_of(&live, key)? {
            fence if fence == offer => Some((*key, Reserved::created(fence))),
            fence => Some((*key, Reserved::existing(fence))),
        };
        Ok(keys.iter().zip(offers).filter_map(outcome).collect())
    }
}

impl<DB: StoreDialect> VersionStore for SqlVersionStore<DB> {
    async fn read(&self, keys: &[&str]) -> Result<Vec<Option<Fence>>, Error> {
        let tables = self.shared.tables();
        let keys = digests(keys);
        let mut found = self.select(&keys).await?;
        let expired = found.extract_if(|_, data| data.is_none());
        let expired: Vec<_> = expired.map(|(key, _)| key).collect();
        for batch in expired.chunks(BATCH_KEYS) {
            tables.run(tables.fences.delete_expired(batch)).await?;
            // A row that is still there was extended or replaced meanwhile.
            found.extend(by_key(tables.run(tables.fences.select_any(batch)).await?));
        }
        Ok(keys.iter().map(|key| fence_of(&found, key)).collect())
    }

    async fn reserve(&self, keys: &[&str], ttl: Duration) -> Result<Vec<Reserved>, Error> {
        // Looking first keeps writers off the rows that everyone reserves: tags and namespaces.
        let keys = digests(keys);
        let found = self.select(&keys).await?;
        let mut reserved = HashMap::with_capacity(keys.len());
        let mut missing = Vec::new();
        for key in &keys {
            match fence_of(&found, key) {
                Some(fence) => drop(reserved.insert(*key, Reserved::existing(fence))),
                None => missing.push(*key),
            }
        }
        missing.sort_unstable();
        missing.dedup();
        for batch in missing.chunks(BATCH_KEYS) {
            reserved.extend(self.offer(batch, ttl).await?);
        }
        let reserved: Option<_> = keys.iter().map(|key| reserved.get(key).copied()).collect();
        reserved.ok_or_else(|| Error::new(ErrorKind::Store, "the fence table did not keep a row"))
    }

    async fn extend(&self, keys: &[&str], ttl: Duration) -> Result<(), Error> {
        let tables = self.shared.tables();
        for batch in digests(keys).chunks(BATCH_KEYS) {
            tables.run(tables.fences.extend(batch, ttl)).await?;
        }
        Ok(())
    }

    async fn delete(&self, keys: &[&str]) -> Result<(), Error> {
        let mut keys = digests(keys);
        keys.sort_unstable();
        keys.dedup();
        for batch in keys.chunks(BATCH_KEYS) {
            self.remove(batch).await?;
        }
        Ok(())
    }
}

fn fence_of(found: &Found, key: &Digest) -> Option<Fence> {
    Fence::from_slice(found.get(key)?.as_ref()?)
}
