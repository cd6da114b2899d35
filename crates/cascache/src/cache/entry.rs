//! Per-call options.

use std::{collections::HashMap, fmt, time::Duration};

use cascache_core::{BoxError, Error, WriteOutcome};

use super::{
    Cache,
    closures::{ManyKeys, OneKey},
};
use crate::{
    engine::{Absence, LoadKind, Options},
    key::{AsKey, Key, Keys},
    outcome::{Fetched, Version},
};

/// One key of a [`Cache`] or a [`LoadingCache`](crate::LoadingCache), with options for one call.
#[must_use = "an entry does nothing until one of its async methods is awaited"]
pub struct Entry<'a, C, K: ?Sized = str> {
    pub(crate) cache: &'a C,
    pub(crate) key: &'a K,
    pub(crate) options: Options,
}

/// Many keys of a [`Cache`] or a [`LoadingCache`](crate::LoadingCache), with options for one call.
#[must_use = "entries do nothing until one of their async methods is awaited"]
pub struct Entries<'a, C, Q> {
    pub(crate) cache: &'a C,
    pub(crate) keys: &'a [Q],
    pub(crate) options: Options,
}

/// # Options for one call
impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Cache<V, K> {
    /// Starts a call for `key` that has its own TTL or tags.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), cascache::Error> {
    /// let names: cascache::Cache<String> = cascache::Cache::builder("name").in_memory(100)?;
    /// let load = async || std::io::Result::Ok("Ada".to_owned());
    /// names.entry("42").tags(["team:7"]).get_or_load(load).await?;
    ///
    /// names.invalidate_tag("team:7").await?;
    /// assert_eq!(names.get("42").await?, None);
    /// # Ok(())
    /// # }
    /// ```
    pub fn entry<'a>(&'a self, key: &'a K) -> Entry<'a, Self, K> {
        Entry { cache: self, key, options: Options::default() }
    }

    /// Starts a call for `keys` that has its own TTL or tags.
    pub fn entries<'a, Q: AsKey<K>>(&'a self, keys: &'a [Q]) -> Entries<'a, Self, Q> {
        Entries { cache: self, keys, options: Options::default() }
    }
}

impl<C, K: ?Sized> Entry<'_, C, K> {
    /// Sets the TTL of the value that this call stores, in place of the cache's TTL.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.options.ttl = Some(ttl);
        self
    }

    /// Gives the entry up to 256 tags. Passing any of them to [`Cache::invalidate_tag`] then
    /// invalidates it.
    ///
    /// Later reads check the tags whether or not they name them. If the cached entry lacks one of
    /// these tags, this call treats it as a miss.
    pub fn tags(mut self, tags: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.options.add_tags(tags);
        self
    }
}

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized> Entry<'_, Cache<V, K>, K> {
    /// [`Cache::get_or_load`] with these options.
    pub async fn get_or_load<F, Fut, E>(self, load: F) -> Result<V, Error>
    where
        F: FnOnce() -> Fut + Send,
        Fut: Future<Output = Result<V, E>> + Send,
        E: Into<BoxError>,
    {
        Ok(self.fetch(load).await?.value)
    }

    /// [`Cache::get_or_load_optional`] with these options.
    pub async fn get_or_load_optional<F, Fut, E>(self, load: F) -> Result<Option<V>, Error>
    where
        F: FnOnce() -> Fut + Send,
        Fut: Future<Output = Result<Option<V>, E>> + Send,
        E: Into<BoxError>,
    {
        Ok(self.fetch_optional(load).await?.value)
    }

    /// Like [`get_or_load`](Self::get_or_load), but also says whether the value was fresh, aged or
    /// loaded.
    pub async fn fetch<F, Fut, E>(self, load: F) -> Result<Fetched<V>, Error>
    where
        F: FnOnce() -> Fut + Send,
        Fut: Future<Output = Result<V, E>> + Send,
        E: Into<BoxError>,
    {
        let mut load = OneKey::new(load, LoadKind::Closure);
        self.cache.fetch(self.key, &self.options, Absence::Refused, &mut load).await?.present()
    }

    /// Like [`fetch`](Self::fetch), for a loader that may find no value.
    pub async fn fetch_optional<F, Fut, E>(self, load: F) -> Result<Fetched<Option<V>>, Error>
    where
        F: FnOnce() -> Fut + Send,
        Fut: Future<Output = Result<Option<V>, E>> + Send,
        E: Into<BoxError>,
    {
        let mut load = OneKey::new(load, LoadKind::Closure);
        self.cache.fetch(self.key, &self.options, Absence::Accepted, &mut load).await
    }

    /// [`Cache::snapshot_version`] of the key and these tags. A value that is stored under the
    /// version gets the tags.
    pub async fn snapshot_version(self) -> Result<Version, Error> {
        self.cache.snapshot_one(self.key, &self.options).await
    }

    /// [`Cache::set_if_version`] with this TTL. If you name tags here, you must also have named
    /// them when you took the version.
    pub async fn set_if_version(self, value: V, version: Version) -> Result<WriteOutcome, Error> {
        self.cache.set_one(self.key, &value, &version, &self.options).await
    }

    /// [`Cache::put`] with these options. **Never use it to fill a miss.**
    pub async fn put(self, value: V) -> Result<WriteOutcome, Error> {
        self.cache.put_one(self.key, value, &self.options).await
    }
}

impl<C, Q> Entries<'_, C, Q> {
    /// [`Entry::ttl`] for each key.
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.options.ttl = Some(ttl);
        self
    }

    /// [`Entry::tags`] for each key.
    pub fn tags(mut self, tags: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.options.add_tags(tags);
        self
    }
}

impl<V: Clone + Send + Sync + 'static, K: Key + ?Sized, Q: AsKey<K>> Entries<'_, Cache<V, K>, Q> {
    /// [`Cache::get_many_or_load`] with these options.
    pub async fn get_or_load<F, Fut, I, E>(self, load: F) -> Result<HashMap<K::Owned, V>, Error>
    where
        F: FnMut(Vec<K::Owned>) -> Fut + Send,
        Fut: Future<Output = Result<I, E>> + Send,
        I: IntoIterator<Item = (K::Owned, V)>,
        E: Into<BoxError>,
    {
        let keys = Keys::distinct(self.keys)?;
        let mut load = ManyKeys::new(&keys, load, LoadKind::Closure);
        self.cache.load_many(&keys, &self.options, &mut load).await
    }

    /// [`Cache::snapshot_versions`] of the keys and these tags.
    pub async fn snapshot_versions(self) -> Result<HashMap<K::Owned, Version>, Error> {
        self.cache.snapshot_many(self.keys, &self.options).await
    }
}

impl<C, K: ?Sized> fmt::Debug for Entry<'_, C, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entry").field("ttl", &self.options.ttl).finish_non_exhaustive()
    }
}

impl<C, Q> fmt::Debug for Entries<'_, C, Q> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Entries").field("keys", &self.keys.len()).finish_non_exhaustive()
    }
}
