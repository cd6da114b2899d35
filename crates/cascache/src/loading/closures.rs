//! Closures as loaders.

use std::{borrow::Borrow, collections::HashMap, fmt, marker::PhantomData};

use cascache_core::BoxError;

use super::Loader;
use crate::key::Key;

/// Something that [`with_loader`](crate::Cache::with_loader) accepts: a [`Loader`], or a closure
/// that takes a typed key and returns a future of `Result<Option<V>, E>`.
///
/// `Form` only lets the compiler tell the two apart. You never have to name it.
pub trait IntoLoader<V: Send, K: Key + ?Sized, Form> {
    /// Converts it into a loader.
    fn into_loader(self) -> impl Loader<V, K>;
}

impl<V: Send, K: Key + ?Sized, L: Loader<V, K>> IntoLoader<V, K, ()> for L {
    fn into_loader(self) -> impl Loader<V, K> {
        self
    }
}

impl<V, K, F, Fut, E> IntoLoader<V, K, fn()> for F
where
    V: Send,
    K: Key + Clone,
    F: Fn(K) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<Option<V>, E>> + Send,
    E: Into<BoxError>,
{
    fn into_loader(self) -> impl Loader<V, K> {
        OfKey(self)
    }
}

/// A closure cannot itself be a loader of every key type: one that takes a `String` would then be
/// a loader of both `str` and `String`, and calls on it would be ambiguous.
struct OfKey<F>(F);

impl<V, K, F, Fut, E> Loader<V, K> for OfKey<F>
where
    V: Send,
    K: Key + Clone,
    F: Fn(K) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<Option<V>, E>> + Send,
    E: Into<BoxError>,
{
    async fn load(&self, key: &K) -> Result<Option<V>, BoxError> {
        (self.0)(key.clone()).await.map_err(Into::into)
    }
}

/// A [`Loader`] made from a closure that loads many keys at once. A key that the closure leaves out
/// has no value.
pub struct BatchLoader<F, K: ?Sized = str>(F, PhantomData<fn(&K)>);

impl<F> BatchLoader<F> {
    /// Makes a loader from `load`, which takes the keys and returns pairs of key and value.
    pub fn new<Fut>(load: F) -> Self
    where
        F: Fn(Vec<String>) -> Fut,
    {
        Self(load, PhantomData)
    }
}

impl<F, K: Key> BatchLoader<F, K> {
    /// Like [`new`](BatchLoader::new), for keys that are not text.
    pub fn keyed<Fut>(load: F) -> Self
    where
        F: Fn(Vec<K>) -> Fut,
    {
        Self(load, PhantomData)
    }
}

impl<V, K, F, Fut, I, E> Loader<V, K> for BatchLoader<F, K>
where
    V: Send,
    K: Key + ?Sized,
    F: Fn(Vec<K::Owned>) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<I, E>> + Send,
    I: IntoIterator<Item = (K::Owned, V)>,
    E: Into<BoxError>,
{
    async fn load(&self, key: &K) -> Result<Option<V>, BoxError> {
        Ok(self.load_many(&[key.to_owned()]).await?.remove(key))
    }

    async fn load_many(&self, keys: &[K::Owned]) -> Result<HashMap<K::Owned, V>, BoxError> {
        let keys = keys.iter().map(|key| K::to_owned(key.borrow())).collect();
        (self.0)(keys).await.map(HashMap::from_iter).map_err(Into::into)
    }
}

impl<F: Clone, K: ?Sized> Clone for BatchLoader<F, K> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), PhantomData)
    }
}

impl<F, K: ?Sized> fmt::Debug for BatchLoader<F, K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BatchLoader").finish_non_exhaustive()
    }
}
