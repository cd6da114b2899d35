//! The tags that each key's value had last time, which are the best guess at those it has next.

use std::{hash::BuildHasher, sync::Arc};

use foldhash::fast::RandomState;
use lru::LruCache;
use parking_lot::Mutex;

/// About the most memory that one cache spends on them.
const MAX_BYTES: usize = 16 << 20;

/// About what a key or a tag takes beside its text.
const OVERHEAD: usize = 48;

/// Keys are known by their hash. A wrong guess only costs a load.
pub(super) struct LastTags {
    state: Mutex<State>,
    hasher: RandomState,
}

struct State {
    tags: LruCache<u64, Arc<[String]>, RandomState>,
    bytes: usize,
}

impl LastTags {
    pub(super) fn new() -> Self {
        let tags = LruCache::unbounded_with_hasher(RandomState::default());
        Self { state: Mutex::new(State { tags, bytes: 0 }), hasher: RandomState::default() }
    }

    pub(super) fn of(&self, key: &str) -> Arc<[String]> {
        self.state.lock().tags.get(&self.hasher.hash_one(key)).cloned().unwrap_or_default()
    }

    /// Without tags it changes nothing, so that a failed load or an absence costs no good guess.
    pub(super) fn remember(&self, key: &str, tags: &[String]) {
        if tags.is_empty() {
            return;
        }
        let (key, tags) = (self.hasher.hash_one(key), Arc::<[String]>::from(tags));
        let mut state = self.state.lock();
        state.bytes += size(&tags);
        state.bytes -= state.tags.put(key, tags).map_or(0, |old| size(&old));
        while state.bytes > MAX_BYTES
            && let Some((_, oldest)) = state.tags.pop_lru()
        {
            state.bytes -= size(&oldest);
        }
    }
}

fn size(tags: &[String]) -> usize {
    2 * OVERHEAD + tags.iter().map(|tag| OVERHEAD + tag.len()).sum::<usize>()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_keys_that_were_loaded_longest_ago_make_room() {
        let (last, tags) = (LastTags::new(), ["x".repeat(MAX_BYTES / 4)]);
        for key in ["a", "b", "b", "c", "d"] {
            last.remember(key, &tags);
        }
        assert_eq!(["a", "b", "c", "d"].map(|key| last.of(key).len()), [0, 1, 1, 1]);
    }
}
