//! A provider that a test can look into.

use std::{collections::BTreeMap, fmt, sync::Arc, time::Duration};

use cascache_core::{Bytes, Clock, Error, Item, Provider, SystemClock, Timestamp};
use parking_lot::{Mutex, MutexGuard};

/// A [`Provider`] over a map that a test can read and change. Clones share the map.
///
/// It keeps each item for exactly its TTL and never evicts, so it is for tests only.
#[derive(Clone)]
pub struct MemoryProvider {
    items: Arc<Mutex<BTreeMap<String, Held>>>,
    clock: Arc<dyn Clock>,
    max_value_size: usize,
    shared: bool,
}

struct Held {
    value: Bytes,
    cost: u64,
    until: Timestamp,
}

impl MemoryProvider {
    /// An empty provider on the system's clock.
    pub fn new() -> Self {
        Self {
            items: Arc::default(),
            clock: Arc::new(SystemClock::new()),
            max_value_size: usize::MAX,
            shared: false,
        }
    }

    /// Expires items by `clock`.
    #[must_use]
    pub fn with_clock(self, clock: impl Clock) -> Self {
        Self { clock: Arc::new(clock), ..self }
    }

    /// Declines values of more than `bytes`.
    #[must_use]
    pub fn with_max_value_size(self, bytes: usize) -> Self {
        Self { max_value_size: bytes, ..self }
    }

    /// Claims to be [shared](Provider::is_shared) with other processes, as a server would be.
    #[must_use]
    pub fn shared(self) -> Self {
        Self { shared: true, ..self }
    }

    /// The bytes under `key`.
    pub fn peek(&self, key: &str) -> Option<Bytes> {
        self.inspect(key, |held| held.value.clone())
    }

    /// How much longer `key` will be held.
    pub fn ttl(&self, key: &str) -> Option<Duration> {
        self.inspect(key, |held| held.until.since(self.now()))
    }

    /// The cost that `key` was set with.
    pub fn cost(&self, key: &str) -> Option<u64> {
        self.inspect(key, |held| held.cost)
    }

    /// Every key that is held, sorted.
    pub fn keys(&self) -> Vec<String> {
        self.swept().keys().cloned().collect()
    }

    /// How many keys are held.
    pub fn len(&self) -> usize {
        self.swept().len()
    }

    /// Whether no key is held.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Puts any bytes under `key` for good, as a foreign writer might.
    pub fn insert(&self, key: &str, value: impl Into<Bytes>) {
        let held = Held { value: value.into(), cost: 1, until: Timestamp::MAX };
        self.items.lock().insert(key.to_owned(), held);
    }

    /// Evicts `key`.
    pub fn remove(&self, key: &str) {
        self.items.lock().remove(key);
    }

    /// Evicts everything.
    pub fn clear(&self) {
        self.items.lock().clear();
    }

    fn now(&self) -> Timestamp {
        self.clock.now().monotonic()
    }

    fn inspect<T>(&self, key: &str, look: impl FnOnce(&Held) -> T) -> Option<T> {
        self.items.lock().get(key).filter(|held| held.until > self.now()).map(look)
    }

    fn swept(&self) -> MutexGuard<'_, BTreeMap<String, Held>> {
        let now = self.now();
        let mut items = self.items.lock();
        items.retain(|_, held| held.until > now);
        items
    }
}

impl Default for MemoryProvider {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for MemoryProvider {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MemoryProvider").field("len", &self.len()).finish_non_exhaustive()
    }
}

impl Provider for MemoryProvider {
    async fn get(&self, key: &str) -> Result<Option<Bytes>, Error> {
        Ok(self.peek(key))
    }

    async fn set(&self, item: Item<'_>) -> Result<bool, Error> {
        if item.value.len() > self.max_value_size {
            self.remove(item.key);
            return Ok(false);
        }
        let held = Held { value: item.value, cost: item.cost, until: self.now().after(item.ttl) };
        self.items.lock().insert(item.key.to_owned(), held);
        Ok(true)
    }

    async fn delete(&self, key: &str) -> Result<(), Error> {
        self.remove(key);
        Ok(())
    }

    async fn delete_unchanged(&self, seen: &[(&str, Bytes)]) -> Result<(), Error> {
        let mut items = self.items.lock();
        for (key, bytes) in seen {
            if items.get(*key).is_some_and(|held| held.value == bytes) {
                items.remove(*key);
            }
        }
        Ok(())
    }

    fn is_shared(&self) -> bool {
        self.shared
    }
}
