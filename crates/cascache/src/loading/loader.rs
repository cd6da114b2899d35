//! What a [`LoadingCache`] loads with.

use std::{collections::HashMap, fmt, sync::Arc};

use cascache_core::BoxError;
use futures_util::future::try_join_all;

use super::LoadingCache;

/// The most one-key loads that the default [`Loader::load_many`] runs at once.
const CONCURRENCY: usize = 32;

/// Reads values from their source.
///
/// A closure from a `String` to a future of `Result<Option<V>, E>` is a loader, and so are a
/// [`BatchLoader`] and another [`LoadingCache`].
pub trait Loader<V: Send>: Send + Sync + 'static {
    /// The value of `key`, or `None` if the source has none.
    fn load(&self, key: &str) -> impl Future<Output = Result<Option<V>, BoxError>> + Send;

    /// The values of those `keys` that have one. The default calls [`load`](Self::load) for 32 at
    /// a time; override it if the source can do better.
    fn load_many(
        &self,
        keys: &[String],
    ) -> impl Future<Output = Result<HashMap<String, V>, BoxError>> + Send {
        async move {
            let mut found = HashMap::with_capacity(keys.len());
            for keys in keys.chunks(CONCURRENCY) {
                let loads: Vec<_> = keys.iter().map(|key| self.load(key)).collect();
                let values = keys.iter().zip(try_join_all(loads).await?);
                found.extend(values.filter_map(|(key, value)| Some((key.clone(), value?))));
            }
            Ok(found)
        }
    }

    /// The cache that this loader is, so that a cache above it becomes its upper layer.
    #[doc(hidden)]
    fn as_layer(&self) -> Option<&LoadingCache<V>> {
        None
    }
}

impl<V, F, Fut, E> Loader<V> for F
where
    V: Send,
    F: Fn(String) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<Option<V>, E>> + Send,
    E: Into<BoxError>,
{
    async fn load(&self, key: &str) -> Result<Option<V>, BoxError> {
        self(key.to_owned()).await.map_err(Into::into)
    }
}

impl<V: Send, L: Loader<V>> Loader<V> for Arc<L> {
    fn load(&self, key: &str) -> impl Future<Output = Result<Option<V>, BoxError>> + Send {
        (**self).load(key)
    }

    fn load_many(
        &self,
        keys: &[String],
    ) -> impl Future<Output = Result<HashMap<String, V>, BoxError>> + Send {
        (**self).load_many(keys)
    }

    fn as_layer(&self) -> Option<&LoadingCache<V>> {
        (**self).as_layer()
    }
}

/// A [`Loader`] made of a closure that loads many keys at once. Keys that it leaves out are absent.
#[derive(Clone)]
pub struct BatchLoader<F>(F);

impl<F> BatchLoader<F> {
    /// Loads with `load`, which takes the keys and returns pairs of key and value.
    pub fn new<Fut>(load: F) -> Self
    where
        F: Fn(Vec<String>) -> Fut,
    {
        Self(load)
    }
}

impl<V, F, Fut, I, E> Loader<V> for BatchLoader<F>
where
    V: Send,
    F: Fn(Vec<String>) -> Fut + Send + Sync + 'static,
    Fut: Future<Output = Result<I, E>> + Send,
    I: IntoIterator<Item = (String, V)>,
    E: Into<BoxError>,
{
    async fn load(&self, key: &str) -> Result<Option<V>, BoxError> {
        Ok(self.load_many(&[key.to_owned()]).await?.remove(key))
    }

    async fn load_many(&self, keys: &[String]) -> Result<HashMap<String, V>, BoxError> {
        (self.0)(keys.to_vec()).await.map(HashMap::from_iter).map_err(Into::into)
    }
}

impl<F> fmt::Debug for BatchLoader<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BatchLoader").finish_non_exhaustive()
    }
}
