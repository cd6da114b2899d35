//! Fences in process memory.

use std::{fmt, num::NonZeroUsize, sync::Arc, time::Duration};

use lru::LruCache;
use parking_lot::Mutex;

use crate::{Clock, Error, Fence, Reserved, SystemClock, Timestamp, VersionStore};

const DEFAULT_CAPACITY: usize = 1_000_000;
const MAX_SHARDS: usize = 64;
const MIN_SHARD_CAPACITY: usize = 1024;

/// A bounded [`VersionStore`] for one process. Clones share their fences.
///
/// When it is full the least recently used fence goes, which costs that key a miss. Keys are held
/// as digests, so a fence takes about 100 bytes however long its key is.
#[derive(Clone)]
pub struct LocalVersionStore {
    shards: Arc<[Mutex<Shard>]>,
    clock: Arc<dyn Clock>,
}

struct Shard {
    fences: LruCache<u128, TimedFence>,
    capacity: NonZeroUsize,
}

struct TimedFence {
    fence: Fence,
    until: Timestamp,
}

impl Shard {
    fn live(&mut self, id: u128, now: Timestamp) -> Option<&mut TimedFence> {
        if self.fences.peek(&id)?.until <= now {
            self.fences.pop(&id);
        }
        self.fences.get_mut(&id)
    }
}

impl LocalVersionStore {
    /// A store for up to `capacity` fences: one per cached key, tag and namespace. Memory is taken
    /// as it fills. The [default](Self::default) is 1,000,000.
    pub fn new(capacity: usize) -> Self {
        let count = (capacity / MIN_SHARD_CAPACITY).clamp(1, MAX_SHARDS);
        let capacity = NonZeroUsize::new(capacity / count).unwrap_or(NonZeroUsize::MIN);
        let shard = |_| Mutex::new(Shard { fences: LruCache::unbounded(), capacity });
        Self { shards: (0..count).map(shard).collect(), clock: Arc::new(SystemClock::new()) }
    }

    /// Expires fences by `clock` rather than by the system's.
    #[must_use]
    pub fn with_clock(self, clock: impl Clock) -> Self {
        Self { clock: Arc::new(clock), ..self }
    }

    /// How many fences it holds, counting expired ones that have not been evicted yet.
    pub fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().fences.len()).sum()
    }

    /// Whether it holds no fence.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Runs `step` for each key under its shard's lock.
    fn each<T>(&self, keys: &[&str], step: impl Fn(&mut Shard, u128, Timestamp) -> T) -> Vec<T> {
        let now = self.clock.now().monotonic();
        let one = |key: &&str| {
            let mut id = [0; 16];
            id.copy_from_slice(&blake3::hash(key.as_bytes()).as_bytes()[..16]);
            let id = u128::from_ne_bytes(id);
            step(&mut self.shards[id as usize % self.shards.len()].lock(), id, now)
        };
        keys.iter().map(one).collect()
    }
}

impl Default for LocalVersionStore {
    fn default() -> Self {
        Self::new(DEFAULT_CAPACITY)
    }
}

impl fmt::Debug for LocalVersionStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LocalVersionStore").field("len", &self.len()).finish_non_exhaustive()
    }
}

impl VersionStore for LocalVersionStore {
    async fn read(&self, keys: &[&str]) -> Result<Vec<Option<Fence>>, Error> {
        Ok(self.each(keys, |shard, id, now| shard.live(id, now).map(|live| live.fence)))
    }

    async fn reserve(&self, keys: &[&str], ttl: Duration) -> Result<Vec<Reserved>, Error> {
        let reserved = self.each(keys, |shard, id, now| {
            if let Some(live) = shard.live(id, now) {
                return Ok(Reserved::existing(live.fence));
            }
            let fence = Fence::mint()?;
            if shard.fences.len() >= shard.capacity.get() {
                shard.fences.pop_lru();
            }
            shard.fences.put(id, TimedFence { fence, until: now.after(ttl) });
            Ok(Reserved::created(fence))
        });
        reserved.into_iter().collect()
    }

    async fn extend(&self, keys: &[&str], ttl: Duration) -> Result<(), Error> {
        self.each(keys, |shard, id, now| {
            if let Some(live) = shard.live(id, now) {
                live.until = live.until.max(now.after(ttl));
            }
        });
        Ok(())
    }

    async fn delete(&self, keys: &[&str]) -> Result<(), Error> {
        self.each(keys, |shard, id, _| shard.fences.pop(&id));
        Ok(())
    }

    fn is_shared(&self) -> bool {
        false
    }
}
