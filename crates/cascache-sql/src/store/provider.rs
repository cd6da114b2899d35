//! Values in a table.

use std::{collections::BTreeMap, slice, sync::Arc};

use cascache_core::{Bytes, Error, Item, Provider};

use super::{
    StoreDialect,
    sweep::Swept,
    table::NewRow,
    tables::{BATCH_KEYS, digests},
};
use crate::driver::{Digest, digest};

/// Well below the 1 GB at which both databases refuse a row.
const MAX_VALUE_LEN: usize = 256 << 20;

const BATCH_BYTES: usize = 4 << 20;

/// A [`Provider`] on a table, from [`SqlBackend::provider`](crate::SqlBackend::provider).
///
/// It declines values over 256 MiB. It never evicts: only TTLs bound the table.
#[derive(Debug)]
pub struct SqlProvider<DB: StoreDialect> {
    shared: Arc<Swept<DB>>,
}

impl<DB: StoreDialect> Clone for SqlProvider<DB> {
    fn clone(&self) -> Self {
        Self::new(Arc::clone(&self.shared))
    }
}

impl<DB: StoreDialect> SqlProvider<DB> {
    pub(crate) fn new(shared: Arc<Swept<DB>>) -> Self {
        Self { shared }
    }

    async fn remove(&self, keys: &[Digest]) -> Result<(), Error> {
        let tables = self.shared.tables();
        for batch in keys.chunks(BATCH_KEYS) {
            tables.run(tables.values.delete(batch)).await?;
        }
        Ok(())
    }
}

impl<DB: StoreDialect> Provider for SqlProvider<DB> {
    async fn get(&self, key: &str) -> Result<Option<Bytes>, Error> {
        Ok(self.get_many(&[key]).await?.pop().flatten())
    }

    async fn set(&self, item: Item<'_>) -> Result<bool, Error> {
        self.set_many(slice::from_ref(&item)).await.map(|_| fits(&item.value))
    }

    async fn delete(&self, key: &str) -> Result<(), Error> {
        self.remove(&[digest(key)]).await
    }

    async fn get_many(&self, keys: &[&str]) -> Result<Vec<Option<Bytes>>, Error> {
        let tables = self.shared.tables();
        let keys = digests(keys);
        let found = tables.select(&tables.values, &keys).await?;
        Ok(keys.iter().map(|key| found.get(key)?.clone()).collect())
    }

    async fn set_many(&self, items: &[Item<'_>]) -> Result<Vec<bool>, Error> {
        let tables = self.shared.tables();
        let (rows, declined) = sorted_rows(items);
        self.remove(&declined).await?;
        let mut rows = &rows[..];
        while !rows.is_empty() {
            let (batch, rest) = rows.split_at(batch_len(rows.iter().map(|row| &row.data)));
            tables.run(tables.values.replace(batch)).await?;
            rows = rest;
        }
        Ok(items.iter().map(|item| fits(&item.value)).collect())
    }

    async fn delete_many(&self, keys: &[&str]) -> Result<(), Error> {
        self.remove(&digests(keys)).await
    }

    async fn delete_unchanged(&self, seen: &[(&str, Bytes)]) -> Result<(), Error> {
        let tables = self.shared.tables();
        let rows: Vec<_> = seen.iter().map(|(key, data)| (digest(key), data.clone())).collect();
        let mut rows = &rows[..];
        while !rows.is_empty() {
            let (batch, rest) = rows.split_at(batch_len(rows.iter().map(|(_, data)| data)));
            tables.run(tables.values.delete_unchanged(batch)).await?;
            rows = rest;
        }
        Ok(())
    }
}

fn fits(value: &Bytes) -> bool {
    value.len() <= MAX_VALUE_LEN
}

/// The last item of each key: as a row if it fits, and otherwise as a key to empty.
fn sorted_rows(items: &[Item<'_>]) -> (Vec<NewRow>, Vec<Digest>) {
    let mut last = BTreeMap::new();
    last.extend(items.iter().map(|item| (digest(item.key), item)));
    let (mut rows, mut declined) = (Vec::new(), Vec::new());
    for (key, item) in last {
        if fits(&item.value) {
            rows.push(NewRow { key, data: item.value.clone(), ttl: item.ttl });
        } else {
            declined.push(key);
        }
    }
    (rows, declined)
}

fn batch_len<'a>(values: impl Iterator<Item = &'a Bytes>) -> usize {
    let totals = values.take(BATCH_KEYS).scan(0, |total, value| {
        *total += value.len();
        Some(*total)
    });
    totals.take_while(|&total| total <= BATCH_BYTES).count().max(1)
}
