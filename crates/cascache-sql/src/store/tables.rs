//! The backend's two tables, and the pool that leads to them.

use std::{collections::HashMap, fmt, time::Duration};

use cascache_core::{Bytes, Error};
use sqlx::Pool;

use super::{
    StoreDialect,
    table::{Contents, Table},
};
use crate::driver::{Digest, Row, Runner, Statement, digest};

/// The most keys in one statement.
pub(crate) const BATCH_KEYS: usize = 250;

/// The data of the keys that have a row; `None` where it has expired.
pub(crate) type Found = HashMap<Digest, Option<Bytes>>;

pub(crate) struct Tables<DB: StoreDialect> {
    pub(crate) values: Table<DB>,
    pub(crate) fences: Table<DB>,
    pub(crate) runner: Runner<DB>,
}

impl<DB: StoreDialect> Tables<DB> {
    /// `prefix` must have been validated.
    pub(crate) fn new(pool: Pool<DB>, prefix: &str, timeout: Duration) -> Self {
        let values = Table::new(format!("{prefix}_values"), Contents::Values);
        let fences = Table::new(format!("{prefix}_fences"), Contents::Fences);
        Self { values, fences, runner: Runner::new(pool, timeout) }
    }

    pub(crate) fn both(&self) -> [&Table<DB>; 2] {
        [&self.values, &self.fences]
    }

    pub(crate) async fn select(&self, table: &Table<DB>, keys: &[Digest]) -> Result<Found, Error> {
        let mut found = Found::with_capacity(keys.len());
        for batch in keys.chunks(BATCH_KEYS) {
            found.extend(by_key(self.run(table.select(batch)).await?));
        }
        Ok(found)
    }

    /// Runs a statement that is safe to repeat.
    pub(crate) async fn run(&self, statement: Statement) -> Result<Vec<Row>, Error> {
        self.runner.run(statement).await
    }
}

impl<DB: StoreDialect> fmt::Debug for Tables<DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct(DB::NAME)
            .field("tables", &self.both().map(Table::name))
            .field("timeout", &self.runner.timeout)
            .finish_non_exhaustive()
    }
}

pub(crate) fn digests(keys: &[&str]) -> Vec<Digest> {
    keys.iter().map(|key| digest(key)).collect()
}

pub(crate) fn by_key(rows: Vec<Row>) -> impl Iterator<Item = (Digest, Option<Bytes>)> {
    rows.into_iter().filter_map(|row| Some((row.key.try_into().ok()?, row.data.map(Bytes::from))))
}
