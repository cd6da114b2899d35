//! Bytes in process memory.

use std::{fmt, sync::Arc};

use cascache_core::{Bytes, Clock, Error, Item, Provider, SystemClock, Timestamp};

use crate::table::{Capacity, Displaced, Table};

/// A bounded in-process [`Provider`] with exact TTLs. Clones share their entries.
#[derive(Clone)]
pub struct QuickCacheProvider {
    table: Arc<Table<(Bytes, Timestamp)>>,
    clock: Arc<dyn Clock>,
}

impl QuickCacheProvider {
    /// Holds up to `entries` entries, whatever they cost.
    pub fn new(entries: usize) -> Self {
        Self::bounded(Capacity::Entries(entries))
    }

    /// Holds entries up to a total cost: by default, their size in bytes.
    ///
    /// An entry that costs up to 3% of the total always fits. A heavier one may be declined.
    pub fn weighted(total_cost: u64) -> Self {
        Self::bounded(Capacity::Weight(total_cost))
    }

    /// Expires entries by `clock` rather than by the system's.
    #[must_use]
    pub fn with_clock(self, clock: impl Clock) -> Self {
        Self { clock: Arc::new(clock), ..self }
    }

    /// The time, after freeing a few entries that have expired by it.
    fn sweep(&self) -> Timestamp {
        let now = self.clock.now().monotonic();
        if self.table.alarm.rings(now) {
            self.table
                .expired(now)
                .into_iter()
                .for_each(|(id, due)| drop(self.table.take(id, due)));
        }
        now
    }

    fn bounded(capacity: Capacity) -> Self {
        Self { table: Arc::new(Table::new(capacity)), clock: Arc::new(SystemClock::new()) }
    }
}

impl fmt::Debug for QuickCacheProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("QuickCacheProvider")
            .field("len", &self.table.usage().entries)
            .finish_non_exhaustive()
    }
}

impl Provider for QuickCacheProvider {
    async fn get(&self, key: &str) -> Result<Option<Bytes>, Error> {
        let (now, key) = (self.sweep(), self.table.key(key));
        let held = self.table.get(key, |held| Some(held.clone()));
        let Some((bytes, until)) = held else { return Ok(None) };
        if now < until {
            return Ok(Some(bytes));
        }
        self.table.remove_if(key, |(_, until)| *until <= now);
        Ok(None)
    }

    async fn set(&self, item: Item<'_>) -> Result<bool, Error> {
        let (key, until) = (self.table.key(item.key), self.sweep().after(item.ttl));
        let held = (item.value, until);
        Ok(self.table.insert(key, held, (item.cost, until), &mut Displaced::new()).is_some())
    }

    async fn delete(&self, key: &str) -> Result<(), Error> {
        self.table.remove(self.table.key(key));
        Ok(())
    }

    async fn delete_unchanged(&self, seen: &[(&str, Bytes)]) -> Result<(), Error> {
        for (key, seen) in seen {
            self.table.remove_if(self.table.key(key), |(held, _)| held == seen);
        }
        Ok(())
    }

    fn is_shared(&self) -> bool {
        false
    }
}
