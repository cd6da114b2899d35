//! Counts stale reads exactly, from what several processes saw on one clock.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

/// One version of one key at one moment.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Sighting {
    /// The key.
    pub id: u32,
    /// The version that was read or written.
    pub version: u32,
    /// When a read began, or when a write's invalidation had returned.
    pub at: u64,
}

/// For each key, the version that reads are owed from each moment on.
#[derive(Debug)]
pub struct Ledger(HashMap<u32, Vec<Sighting>>);

impl Ledger {
    /// The ledger of these writes, in any order.
    pub fn new(writes: impl IntoIterator<Item = Sighting>) -> Self {
        let mut keys = HashMap::<_, Vec<_>>::new();
        writes.into_iter().for_each(|write| keys.entry(write.id).or_default().push(write));
        for writes in keys.values_mut() {
            writes.sort_unstable_by_key(|write| write.at);
            // Writers can return in another order than they committed in.
            writes.dedup_by(|later, newest| later.version <= newest.version);
        }
        Self(keys)
    }

    /// Whether a newer version's invalidation had returned before `read` began.
    pub fn is_stale(&self, read: Sighting) -> bool {
        self.0.get(&read.id).is_some_and(|writes| {
            let earlier = &writes[..writes.partition_point(|write| write.at < read.at)];
            earlier.last().is_some_and(|owed| read.version < owed.version)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seen(id: u32, version: u32, at: u64) -> Sighting {
        Sighting { id, version, at }
    }

    #[test]
    fn an_old_version_is_stale_only_once_the_invalidation_has_returned() {
        let ledger = Ledger::new([seen(7, 1, 100)]);
        assert!(ledger.is_stale(seen(7, 0, 101)));
        assert!(!ledger.is_stale(seen(7, 0, 100)));
        assert!(!ledger.is_stale(seen(7, 1, 101)));
        assert!(!ledger.is_stale(seen(7, 2, 101)));
        assert!(!ledger.is_stale(seen(8, 0, 101)));
    }

    #[test]
    fn the_ledger_agrees_with_a_search_of_every_write() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut any = || seen(random.u32(..3), random.u32(..40), random.u64(..40));
        let writes: Vec<_> = (0..30).map(|_| any()).collect();
        let ledger = Ledger::new(writes.iter().copied());
        for read in (0..5000).map(|_| any()) {
            let outdates =
                |it: &Sighting| it.id == read.id && it.at < read.at && it.version > read.version;
            assert_eq!(ledger.is_stale(read), writes.iter().any(outdates), "{read:?}");
        }
    }
}
