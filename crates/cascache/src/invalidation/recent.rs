//! The tags that this process has invalidated lately, and those that its writers hold.
//!
//! With local fences no invalidation comes from elsewhere. So a load that learns its tags from its
//! value can find out here whether they were touched while it ran.

use std::{
    collections::HashMap,
    hash::BuildHasher,
    sync::{Arc, Weak},
};

use cascache_core::Namespace;
use foldhash::fast::RandomState;
use lru::LruCache;
use parking_lot::Mutex;

/// The most tags that are remembered. A load during which more are invalidated is not stored.
const CAPACITY: usize = 8192;

/// Tags are known by their hash. Two names with one hash only cost each other a load.
pub(crate) struct RecentTags {
    state: Mutex<State>,
    hasher: RandomState,
}

struct State {
    /// Counts the changes. Until a load has asked for it, it is 0 and none is noted.
    now: u64,
    /// When each tag was last invalidated or let go.
    changed: LruCache<u64, u64, RandomState>,
    /// The time of the latest change that has made room for others.
    forgotten: u64,
    /// How many writers hold each tag.
    held: HashMap<u64, usize>,
}

/// Tags that a writer holds, until this is dropped.
pub(crate) struct HeldTags {
    recent: Arc<RecentTags>,
    tags: Vec<u64>,
}

impl RecentTags {
    /// For a cache whose fences no other cache can end.
    pub(crate) fn new() -> Arc<Self> {
        let changed = LruCache::unbounded_with_hasher(RandomState::default());
        let state = Mutex::new(State { now: 0, changed, forgotten: 0, held: HashMap::new() });
        Arc::new(Self { state, hasher: RandomState::default() })
    }

    /// For a cache on a store, whose fences every cache of that name in this process may share.
    pub(crate) fn of(namespace: &Namespace) -> Arc<Self> {
        static ALL: Mutex<Vec<(Namespace, Weak<RecentTags>)>> = Mutex::new(Vec::new());
        let mut all = ALL.lock();
        all.retain(|(_, recent)| recent.strong_count() > 0);
        let known = all.iter().filter(|(name, _)| name == namespace).find_map(|it| it.1.upgrade());
        known.unwrap_or_else(|| {
            let recent = Self::new();
            all.push((namespace.clone(), Arc::downgrade(&recent)));
            recent
        })
    }

    /// The time for a load to note before it begins.
    pub(crate) fn now(&self) -> u64 {
        let mut state = self.state.lock();
        state.now = state.now.max(1);
        state.now
    }

    /// Call it before the fences are ended: a load that snapshots a new one then sees the change.
    pub(super) fn note_change(&self, tags: &[impl AsRef<str>]) {
        let mut state = self.state.lock();
        tags.iter().for_each(|tag| state.note_change(self.hasher.hash_one(tag.as_ref())));
    }

    pub(crate) fn hold<'a>(self: &Arc<Self>, tags: impl Iterator<Item = &'a str>) -> HeldTags {
        let tags: Vec<_> = tags.map(|tag| self.hasher.hash_one(tag)).collect();
        let mut state = self.state.lock();
        tags.iter().for_each(|&tag| *state.held.entry(tag).or_default() += 1);
        HeldTags { recent: Arc::clone(self), tags }
    }

    /// Whether no writer holds any of the tags, and none has been invalidated or let go after `time`.
    pub(crate) fn are_untouched_since(&self, time: u64, tags: &[String]) -> bool {
        let state = self.state.lock();
        tags.iter().map(|tag| self.hasher.hash_one(tag.as_str())).all(|tag| {
            !state.held.contains_key(&tag)
                && *state.changed.peek(&tag).unwrap_or(&state.forgotten) <= time
        })
    }
}

impl State {
    fn note_change(&mut self, tag: u64) {
        if self.now == 0 {
            return;
        }
        self.now += 1;
        self.changed.put(tag, self.now);
        if self.changed.len() > CAPACITY
            && let Some((_, time)) = self.changed.pop_lru()
        {
            self.forgotten = time;
        }
    }
}

impl Drop for HeldTags {
    fn drop(&mut self) {
        let mut state = self.recent.state.lock();
        for &tag in &self.tags {
            state.note_change(tag);
            if let Some(writers @ 2..) = state.held.remove(&tag) {
                state.held.insert(tag, writers - 1);
            }
        }
        if state.held.is_empty() {
            state.held.shrink_to(64);
        }
    }
}
