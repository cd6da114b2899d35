//! Loading calls that give back the loader's own error.

use std::collections::HashMap;

use cascache_core::Error;

use super::{
    Cache, Entries, Entry,
    closures::{Kept, ManyKeys, OneKey},
};
use crate::{
    engine::{Absence, LoadKind::KeepsErrors},
    key::{AsKey, Key, Keys},
};

/// # Keeping your own error type
///
/// These return two results, one inside the other. The outer error is the cache's: an invalid key,
/// a timeout, or a loader that asks for its own key. The inner error is the loader's, and may have
/// any type.
///
/// The cache cannot clone that error, so it neither passes it to other callers nor
/// [holds](crate::CacheBuilder::hold_errors) it. When a load fails, each caller that was waiting
/// for it runs its own loader. [`stale_if_error`](crate::CacheBuilder::stale_if_error) works as
/// usual.
impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// Like [`get_or_load`](Self::get_or_load), but returns the loader's error unchanged.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), cascache::Error> {
    /// use cascache::Cache;
    ///
    /// let names: Cache<String, u64> = Cache::builder("name").in_memory(100)?.keyed();
    /// assert_eq!(names.try_get_or_load(&7, async || Err(404)).await?, Err(404));
    /// # Ok(())
    /// # }
    /// ```
    #[doc(alias("try_get_with", "try_get_with_by_ref", "cache_try_get_or_set_with"))]
    #[doc(alias("or_try_insert_with"))]
    pub async fn try_get_or_load<F, Fut, E>(&self, key: &K, load: F) -> Result<Result<V, E>, Error>
    where
        F: FnOnce() -> Fut + Send,
        Fut: Future<Output = Result<V, E>> + Send,
        E: Send,
    {
        self.entry(key).try_get_or_load(load).await
    }

    /// Like [`get_or_load_optional`](Self::get_or_load_optional), but returns the loader's error
    /// unchanged.
    pub async fn try_get_or_load_optional<F, Fut, E>(
        &self,
        key: &K,
        load: F,
    ) -> Result<Result<Option<V>, E>, Error>
    where
        F: FnOnce() -> Fut + Send,
        Fut: Future<Output = Result<Option<V>, E>> + Send,
        E: Send,
    {
        self.entry(key).try_get_or_load_optional(load).await
    }

    /// Like [`get_many_or_load`](Self::get_many_or_load), but returns the loader's error unchanged.
    pub async fn try_get_many_or_load<Q, F, Fut, I, E>(
        &self,
        keys: &[Q],
        load: F,
    ) -> Result<Result<HashMap<K::Owned, V>, E>, Error>
    where
        Q: AsKey<K>,
        F: FnMut(Vec<K::Owned>) -> Fut + Send,
        Fut: Future<Output = Result<I, E>> + Send,
        I: IntoIterator<Item = (K::Owned, V)>,
        E: Send,
    {
        self.entries(keys).try_get_or_load(load).await
    }
}

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Entry<'_, Cache<V, K>, K> {
    /// [`Cache::try_get_or_load`] with these options.
    pub async fn try_get_or_load<F, Fut, E>(self, load: F) -> Result<Result<V, E>, Error>
    where
        F: FnOnce() -> Fut + Send,
        Fut: Future<Output = Result<V, E>> + Send,
        E: Send,
    {
        let kept = &Kept::new();
        let mut load = OneKey::new(|| kept.keep(load()), KeepsErrors);
        let fetched = self.cache.fetch(self.key, &self.options, Absence::Refused, &mut load).await;
        kept.restore(fetched.and_then(|it| Ok(it.present()?.value)))
    }

    /// [`Cache::try_get_or_load_optional`] with these options.
    pub async fn try_get_or_load_optional<F, Fut, E>(
        self,
        load: F,
    ) -> Result<Result<Option<V>, E>, Error>
    where
        F: FnOnce() -> Fut + Send,
        Fut: Future<Output = Result<Option<V>, E>> + Send,
        E: Send,
    {
        let kept = &Kept::new();
        let mut load = OneKey::new(|| kept.keep(load()), KeepsErrors);
        let fetched = self.cache.fetch(self.key, &self.options, Absence::Accepted, &mut load);
        kept.restore(fetched.await.map(|it| it.value))
    }
}

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized, Q: AsKey<K>> Entries<'_, Cache<V, K>, Q> {
    /// [`Cache::try_get_many_or_load`] with these options.
    pub async fn try_get_or_load<F, Fut, I, E>(
        self,
        mut load: F,
    ) -> Result<Result<HashMap<K::Owned, V>, E>, Error>
    where
        F: FnMut(Vec<K::Owned>) -> Fut + Send,
        Fut: Future<Output = Result<I, E>> + Send,
        I: IntoIterator<Item = (K::Owned, V)>,
        E: Send,
    {
        let (keys, kept) = (Keys::distinct(self.keys)?, &Kept::new());
        let mut load = ManyKeys::new(&keys, move |keys| kept.keep(load(keys)), KeepsErrors);
        kept.restore(self.cache.load_many(&keys, &self.options, &mut load).await)
    }
}
