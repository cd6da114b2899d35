//! [`LoadingCache`].

use std::{borrow::Borrow, collections::HashMap, fmt, sync::Arc};

use cascache_core::{BoxError, Error, WriteOutcome};

use super::{
    IntoLoader, Loader,
    upstream::{ForCall, FromLoader, Upstream},
};
use crate::{
    cache::{Cache, Entries, Entry},
    engine::{Absence, Options},
    key::{AsKey, Key, Keys},
    outcome::{AfterWrite, Fetched},
    stats::Stats,
};

/// A cache that has its own [`Loader`], so that a read needs only the key. Make one with
/// [`Cache::with_loader`].
///
/// Its loads run in tasks of their own. So a load goes on if its caller gives up, and no caller
/// waits while an aged value is reloaded or a fresh one is refreshed early. A clone is cheap, and
/// is another handle to the same cache.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), cascache::Error> {
/// use cascache::Cache;
///
/// let cache: Cache<String, u64> = Cache::builder("name").in_memory(100)?.keyed();
/// let names = cache.with_loader(async |id: u64| std::io::Result::Ok(Some(format!("user {id}"))));
/// assert_eq!(names.get(&42).await?.as_deref(), Some("user 42"));
/// # Ok(())
/// # }
/// ```
///
/// # Layers
/// A loading cache can be the loader of another. The caches then form a *stack*, and each is a
/// *layer* of it. An invalidation or a [`put`](Self::put) on the top layer goes through every
/// layer, starting with the lowest. An entry never outlives the one that it was copied from.
///
/// Always invalidate through the top layer, because a lower one does not know what is above it. A
/// process that only writes must build the whole stack too, or the layers that it leaves out keep
/// the old value.
///
/// An `in_memory` layer gets only the invalidations of its own process. For in-process hits that
/// follow every replica's invalidations, use [`near_cache`](crate::CacheBuilder::near_cache)
/// instead.
pub struct LoadingCache<V, K: ?Sized = str> {
    cache: Cache<V, K>,
    upstream: Upstream<V, K>,
}

/// # Attaching a loader
impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// Returns a [`LoadingCache`], which calls `loader` on a miss. It shares this cache's entries,
    /// options and counters.
    ///
    /// If `loader` is itself a `LoadingCache`, or [wraps](Loader::as_layer) one, that cache
    /// permanently becomes a [layer](LoadingCache#layers) below this one. Invalidations through
    /// this handle and its clones then reach it too.
    pub fn with_loader<Form>(&self, loader: impl IntoLoader<V, K, Form>) -> LoadingCache<V, K> {
        let loader = loader.into_loader();
        let layer = loader.as_layer().map(|layer| Arc::clone(&layer.cache.engine));
        let loader = FromLoader::new(loader);
        match layer {
            Some(layer) => self.engine.stack_on(&layer),
            None => self.engine.own.invalidator.tell(Arc::downgrade(&loader) as _),
        }
        self.engine.report_loader();
        LoadingCache { cache: self.clone(), upstream: loader.upstream() }
    }
}

impl<V: Clone + Send + Sync + 'static> LoadingCache<V> {
    /// Returns a handle to the same cache that takes another type of key. The loader still gets the
    /// [text](Key) of each key. If it should get the typed key, call [`Cache::keyed`] before
    /// `with_loader`.
    pub fn keyed<K: Key + ?Sized>(&self) -> LoadingCache<V, K> {
        let by_text = Arc::clone(&self.upstream);
        let upstream: Upstream<V, K> =
            Arc::new(move |_, texts| by_text(texts.iter().map(|text| &**text).collect(), texts));
        LoadingCache { cache: self.cache.keyed(), upstream }
    }
}

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> LoadingCache<V, K> {
    /// Returns the cached value of `key`, and calls the loader on a miss. It returns `None` if the
    /// loader finds no value.
    ///
    /// # Errors
    /// Fails as [`Cache::get_or_load`] does.
    pub async fn get(&self, key: &K) -> Result<Option<V>, Error> {
        Ok(self.fetch(key, Options::NONE).await?.value)
    }

    /// Like [`get`](Self::get), for many keys. Those that miss are loaded together, and the result
    /// leaves out those that have no value.
    pub async fn get_many<Q: AsKey<K>>(&self, keys: &[Q]) -> Result<HashMap<K::Owned, V>, Error> {
        self.entries(keys).get().await
    }

    /// Starts a call for `key` that has its own TTL or tags. Lower layers get the tags too.
    pub fn entry<'a>(&'a self, key: &'a K) -> Entry<'a, Self, K> {
        Entry { cache: self, key, options: Options::default() }
    }

    /// Starts a call for `keys` that has its own TTL or tags.
    pub fn entries<'a, Q: AsKey<K>>(&'a self, keys: &'a [Q]) -> Entries<'a, Self, Q> {
        Entries { cache: self, keys, options: Options::default() }
    }

    /// [`Cache::put`], in every layer. **Never use it to fill a miss.** If a key can have two
    /// writers at once, use [`invalidate`](Self::invalidate) instead.
    pub async fn put(&self, key: &K, value: V) -> Result<WriteOutcome, Error> {
        self.cache.put(key, value).await
    }

    /// [`Cache::invalidate`], in every layer.
    pub async fn invalidate(&self, key: &K) -> Result<(), Error> {
        self.cache.invalidate(key).await
    }

    /// [`Cache::invalidate_many`], in every layer.
    pub async fn invalidate_many<Q: AsKey<K>>(&self, keys: &[Q]) -> Result<(), Error> {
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
    pub async fn invalidate_after<Q, W, T, E>(&self, keys: &[Q], write: W) -> Result<T, Error>
    where
        Q: AsKey<K>,
        W: Future<Output = Result<T, E>> + Send + 'static,
        T: Send + 'static,
        E: Into<BoxError> + 'static,
    {
        self.cache.invalidate_after(keys, write).await
    }

    /// [`Cache::try_invalidate_after`], in every layer.
    pub async fn try_invalidate_after<Q, W>(
        &self,
        keys: &[Q],
        write: W,
    ) -> Result<AfterWrite<W::Output>, Error>
    where
        Q: AsKey<K>,
        W: Future<Output: Send + 'static> + Send + 'static,
    {
        self.cache.try_invalidate_after(keys, write).await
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

    /// Returns this layer as a plain [`Cache`], whose reads do not call the loader. Its
    /// invalidations and its `put` still reach every layer.
    pub fn cache(&self) -> &Cache<V, K> {
        &self.cache
    }

    async fn fetch(&self, key: &K, options: &Options) -> Result<Fetched<Option<V>>, Error> {
        let mut load = ForCall(&self.upstream, &Keys::one(key));
        self.cache.fetch(key, options, Absence::Accepted, &mut load).await
    }

    async fn fetch_many(
        &self,
        keys: &Keys<'_, K>,
        options: &Options,
    ) -> Result<HashMap<K::Owned, V>, Error> {
        let mut load = ForCall(&self.upstream, keys);
        self.cache.load_many(keys, options, &mut load).await
    }
}

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Entry<'_, LoadingCache<V, K>, K> {
    /// [`LoadingCache::get`] with these options.
    pub async fn get(self) -> Result<Option<V>, Error> {
        Ok(self.fetch().await?.value)
    }

    /// Like [`get`](Self::get), but also says whether the result was fresh, aged or loaded.
    pub async fn fetch(self) -> Result<Fetched<Option<V>>, Error> {
        self.cache.fetch(self.key, &self.options).await
    }

    /// [`LoadingCache::put`] with these options. **Never use it to fill a miss.**
    pub async fn put(self, value: V) -> Result<WriteOutcome, Error> {
        self.cache.cache.put_one(self.key, value, &self.options).await
    }
}

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized, Q: AsKey<K>>
    Entries<'_, LoadingCache<V, K>, Q>
{
    /// [`LoadingCache::get_many`] with these options.
    pub async fn get(self) -> Result<HashMap<K::Owned, V>, Error> {
        self.cache.fetch_many(&Keys::distinct(self.keys)?, &self.options).await
    }
}

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Loader<V, K> for LoadingCache<V, K> {
    async fn load(&self, key: &K) -> Result<Option<V>, BoxError> {
        Ok(self.get(key).await?)
    }

    async fn load_many(&self, keys: &[K::Owned]) -> Result<HashMap<K::Owned, V>, BoxError> {
        let keys = Keys::of(keys.iter().map(Borrow::borrow))?;
        Ok(self.fetch_many(&keys, Options::NONE).await?)
    }

    async fn on_put(&self, key: &str, value: &V) -> Result<(), BoxError> {
        Ok(self.cache.keyed::<str>().put(key, value.clone()).await.map(drop)?)
    }

    async fn on_invalidate(&self, keys: &[String]) -> Result<(), BoxError> {
        Ok(self.cache.keyed::<str>().invalidate_many(keys).await?)
    }

    // `on_invalidate_tag` keeps its default: a wrapper that forwards it has passed no tags down.
    async fn on_clear(&self) -> Result<(), BoxError> {
        Ok(self.clear().await?)
    }

    fn as_layer(&self) -> Option<&Self> {
        Some(self)
    }
}

impl<V, K: ?Sized> Clone for LoadingCache<V, K> {
    fn clone(&self) -> Self {
        Self { cache: self.cache.clone(), upstream: Arc::clone(&self.upstream) }
    }
}

impl<V, K: ?Sized> fmt::Debug for LoadingCache<V, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("LoadingCache").field(&self.cache).finish()
    }
}
