//! Options for batch entries.

use std::time::Duration;

use super::CacheBuilder;
use crate::storage::{ReadSeeding, WriteSeeding};

/// # Storing a batch as one entry
///
/// A *batch entry* holds the values of several keys, so that reading the same keys again fetches
/// one item from the store. A *single entry* is the usual kind, which holds one value.
impl<V: Clone + Send + Sync + 'static> CacheBuilder<V> {
    /// Sets whether keys that are loaded together are also stored as a batch entry. A read still
    /// checks that none of its keys has been invalidated. Default: `false`.
    ///
    /// It helps with a store that has to fetch keys one by one. On Redis, one `MGET` of single
    /// entries is faster. `in_memory` ignores it.
    pub fn batch_entries(mut self, enabled: bool) -> Self {
        self.batches.enabled = enabled;
        self
    }

    /// Limits how long a batch entry lives. Default: the shortest TTL among its values, which it
    /// never outlives.
    pub fn batch_ttl(mut self, ttl: Duration) -> Self {
        self.batches.ttl = Some(ttl);
        self
    }

    /// Chooses which values of a batch entry are copied to single entries when it is read. Default:
    /// [`ReadSeeding::Off`].
    pub fn seed_on_batch_read(mut self, seeding: ReadSeeding) -> Self {
        self.batches.on_read = seeding;
        self
    }

    /// Chooses whether single entries are stored along with a batch entry. Default:
    /// [`WriteSeeding::Strict`].
    pub fn seed_on_batch_write(mut self, seeding: WriteSeeding) -> Self {
        self.batches.on_write = seeding;
        self
    }
}
