//! Codecs and hooks, as a whole cache uses them.

mod codecs;
mod encryption;
mod hooks;
mod measures;
mod metered;
mod traced;

use std::io;

use cascache::{Cache, Codec, LocalVersionStore, Split};
use cascache_testkit::MemoryProvider;

/// Storage that several caches share, as replicas do, and whose bytes a test can change.
#[derive(Default)]
struct Backend {
    values: MemoryProvider,
    fences: LocalVersionStore,
}

impl Backend {
    fn store(&self) -> Split<MemoryProvider, LocalVersionStore> {
        Split::new(self.values.clone(), self.fences.clone())
    }

    fn cache<V: Clone + Send + Sync + 'static>(&self, codec: impl Codec<V>) -> Cache<V> {
        Cache::builder("user").build(self.store(), codec).unwrap()
    }
}

/// What `cache` answers for `key` while the source holds `value`.
async fn read<V: Clone + Send + Sync + 'static>(cache: &Cache<V>, key: &str, value: V) -> V {
    cache.get_or_load(key, || async { io::Result::Ok(value) }).await.unwrap()
}
