//! [`LoadingCache`].

use std::{collections::HashMap, fmt, sync::Arc};

use cascache_core::{BoxError, Error, WriteOutcome};

use super::{
    Loader,
    upstream::{FromLayer, FromLoader},
};
use crate::{
    cache::{Cache, Entries, Entry},
    engine::{Options, Source, Upstream},
    outcome::Fetched,
    stats::Stats,
};

/// A read-through cache that owns its [`Loader`]. Clones are cheap and share everything.
///
/// Its loads run in tasks of their own. So a load goes on when its caller gives up, and aged and
/// early refreshes keep no caller waiting.
///
/// # Layers
/// A loading cache can be another's loader. The upper one then invalidates and
/// [`put`](Self::put)s through all layers, deepest first, and its entries never outlive the ones
/// they were copied from. Invalidate through the top: a lower layer does not know what is above it.
///
/// A stack is strict across replicas only if each layer is: an `in_memory` layer hears only its own
/// process's invalidations. For in-process hits above a shared store, use
/// [`near_cache`](crate::CacheBuilder::near_cache).
pub struct LoadingCache<V> {
    cache: Cache<V>,
    upstream: Arc<dyn Upstream<V>>,
}

impl<V: Clone + Send + Sync + 'static> Cache<V> {
    /// A read-through cache over `loader` that shares this cache's entries, options and counters.
    ///
    /// If `loader` is itself a [`LoadingCache`], it becomes a [layer](LoadingCache#layers) of this
    /// cache for good: this handle and its clones invalidate it too.
    pub fn with_loader(&self, loader: impl Loader<V>) -> LoadingCache<V> {
        let upstream: Arc<dyn Upstream<V>> = match loader.as_layer().cloned() {
            Some(LoadingCache { cache, upstream }) => {
                self.engine.stack_on(&cache.engine);
                Arc::new(FromLayer { cache, upstream })
            }
            None => Arc::new(FromLoader(loader)),
        };
        LoadingCache { cache: self.clone(), upstream }
    }
}

impl<V: Clone + Send + Sync + 'static> LoadingCache<V> {
    /// The value of `key`, from the cache or else the loader. `None` if the source has none.
    ///
    /// # Errors
    /// As [`Cache::get_or_load`].
    pub async fn get(&self, key: &str) -> Result<Option<V>, Error> {
        Ok(self.cache.fetch(key, Options::NONE, true, || self.source()).await?.value)
    }

    /// The values of those `keys` that have one. The missing ones are loaded together.
    pub async fn get_many<K: AsRef<str> + Sync>(
        &self,
        keys: &[K],
    ) -> Result<HashMap<String, V>, Error> {
        self.entries(keys).get().await
    }

    /// Starts a call for `key` with its own TTL or tags. Lower layers get the tags too.
    pub fn entry<'a>(&'a self, key: &'a str) -> Entry<'a, Self> {
        Entry { cache: self, key, options: Options::default() }
    }

    /// Starts a call for `keys` with its own TTL or tags.
    pub fn entries<'a, K: AsRef<str> + Sync>(&'a self, keys: &'a [K]) -> Entries<'a, Self, K> {
        Entries { cache: self, keys, options: Options::default() }
    }

    /// [`Cache::put`], through every layer. Two concurrent writers of one key need
    /// [`invalidate`](Self::invalidate) instead.
    pub async fn put(&self, key: &str, value: V) -> Result<WriteOutcome, Error> {
        self.cache.put(key, value).await
    }

    /// [`Cache::invalidate`], in every layer.
    pub async fn invalidate(&self, key: &str) -> Result<(), Error> {
        self.cache.invalidate(key).await
    }

    /// [`Cache::invalidate_many`], in every layer.
    pub async fn invalidate_many<K: AsRef<str> + Sync>(&self, keys: &[K]) -> Result<(), Error> {
        self.cache.invalidate_many(keys).await
    }

    /// [`Cache::invalidate_tag`], in every layer.
    pub async fn invalidate_tag(&self, tag: &str) -> Result<(), Error> {
        self.cache.invalidate_tag(tag).await
    }

    /// [`Cache::clear`], in every layer.
    pub async fn clear(&self) -> Result<(), Error> {
        self.cache.clear().await
    }

    /// [`Cache::invalidate_after`], in every layer.
    pub async fn invalidate_after<K, W, T, E>(&self, keys: &[K], write: W) -> Result<T, Error>
    where
        K: AsRef<str> + Sync,
        W: Future<Output = Result<T, E>> + Send + 'static,
        T: Send + 'static,
        E: Into<BoxError> + 'static,
    {
        self.cache.invalidate_after(keys, write).await
    }

    /// [`Cache::stats`] of this layer.
    pub fn stats(&self) -> Stats {
        self.cache.stats()
    }

    /// [`Cache::close`] for this layer, which waits for its loads. Lower layers stay open, as they
    /// may have other users.
    pub async fn close(&self) -> Result<(), Error> {
        self.cache.close().await
    }

    /// This layer without its loader. Invalidations and `put` still reach every layer.
    pub fn cache(&self) -> &Cache<V> {
        &self.cache
    }

    fn source(&self) -> Source<'static, V> {
        Source::Owned(Arc::clone(&self.upstream))
    }
}

impl<V: Clone + Send + Sync + 'static> Entry<'_, LoadingCache<V>> {
    /// [`LoadingCache::get`] with these options.
    pub async fn get(self) -> Result<Option<V>, Error> {
        Ok(self.fetch().await?.value)
    }

    /// Like [`get`](Self::get), and tells whether the result was fresh, aged or loaded.
    pub async fn fetch(self) -> Result<Fetched<Option<V>>, Error> {
        self.cache.cache.fetch(self.key, &self.options, true, || self.cache.source()).await
    }

    /// [`LoadingCache::put`] with these options.
    pub async fn put(self, value: V) -> Result<WriteOutcome, Error> {
        self.cache.cache.put_one(self.key, value, &self.options).await
    }
}

impl<V: Clone + Send + Sync + 'static, K: AsRef<str> + Sync> Entries<'_, LoadingCache<V>, K> {
    /// [`LoadingCache::get_many`] with these options.
    pub async fn get(self) -> Result<HashMap<String, V>, Error> {
        self.cache.cache.load_many(self.keys, &self.options, self.cache.source()).await
    }
}

impl<V: Clone + Send + Sync + 'static> Loader<V> for LoadingCache<V> {
    async fn load(&self, key: &str) -> Result<Option<V>, BoxError> {
        Ok(self.get(key).await?)
    }

    async fn load_many(&self, keys: &[String]) -> Result<HashMap<String, V>, BoxError> {
        Ok(self.get_many(keys).await?)
    }

    fn as_layer(&self) -> Option<&Self> {
        Some(self)
    }
}

impl<V> Clone for LoadingCache<V> {
    fn clone(&self) -> Self {
        Self { cache: self.cache.clone(), upstream: Arc::clone(&self.upstream) }
    }
}

impl<V> fmt::Debug for LoadingCache<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("LoadingCache").field(&self.cache).finish()
    }
}
