//! What a [`LoadingCache`] loads with.

use std::{
    any::TypeId,
    borrow::Borrow,
    collections::HashMap,
    marker::PhantomData,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use cascache_core::BoxError;
use futures_util::future::try_join_all;

use super::LoadingCache;
use crate::{engine::for_key, key::Key};

/// The most one-key loads that the default [`Loader::load_many`] runs at once.
const CONCURRENCY: usize = 32;

/// Reads values from their source.
///
/// A closure from a `String` to a future of `Result<Option<V>, E>` is a loader, and so are a
/// [`BatchLoader`](super::BatchLoader) and another [`LoadingCache`].
///
/// # Loaders that keep values
/// A loader with a store of its own is a layer under the cache, and has to hear of writes. While
/// any [`LoadingCache`] over it lives, every handle of that cache calls its `on_` methods, before
/// the cache itself is changed. They get each key's [text](Key). If one fails, so does the call, and
/// the invalidation is retried like any other.
///
/// A loader that wraps a `LoadingCache` needs only [`as_layer`](Self::as_layer).
pub trait Loader<V: Send, K: Key + ?Sized = str>: Send + Sync + 'static {
    /// The value of `key`, or `None` if the source has none.
    fn load(&self, key: &K) -> impl Future<Output = Result<Option<V>, BoxError>> + Send;

    /// The values of those `keys` that have one. The default calls [`load`](Self::load) for 32 at
    /// a time; override it if the source can do better.
    fn load_many(
        &self,
        keys: &[K::Owned],
    ) -> impl Future<Output = Result<HashMap<K::Owned, V>, BoxError>> + Send {
        async move {
            let mut found = HashMap::with_capacity(keys.len());
            for first in (0..keys.len()).step_by(CONCURRENCY) {
                let places = first..keys.len().min(first + CONCURRENCY);
                let load = |at: usize| for_key(keys, at, self.load(keys[at].borrow()));
                let loads: Vec<_> = places.clone().map(load).collect();
                for (key, value) in keys[places].iter().zip(try_join_all(loads).await?) {
                    if let Some(value) = value {
                        found.insert(K::to_owned(key.borrow()), value);
                    }
                }
            }
            Ok(found)
        }
    }

    /// `put` is about to store `value` in the cache. The default invalidates the key instead.
    fn on_put(&self, key: &str, value: &V) -> impl Future<Output = Result<(), BoxError>> + Send {
        let (_, keys) = (value, [key.to_owned()]);
        async move { self.on_invalidate(&keys).await }
    }

    /// After `Ok`, no load may return what the source held for these keys before this call.
    /// The default does nothing, which is right for a loader that keeps nothing.
    fn on_invalidate(&self, keys: &[String]) -> impl Future<Output = Result<(), BoxError>> + Send {
        let _ = keys;
        Unheeded::<Self>(PhantomData)
    }

    /// [`on_invalidate`](Self::on_invalidate) for every key that `tag` may cover. A load is not
    /// told its tags, so the default calls [`on_clear`](Self::on_clear).
    fn on_invalidate_tag(&self, tag: &str) -> impl Future<Output = Result<(), BoxError>> + Send {
        let _ = tag;
        self.on_clear()
    }

    /// [`on_invalidate`](Self::on_invalidate) for every key. The default does nothing.
    fn on_clear(&self) -> impl Future<Output = Result<(), BoxError>> + Send {
        Unheeded::<Self>(PhantomData)
    }

    /// Whether it has a store of its own. No lock guards that store, so a commit through the
    /// cache's [source](crate::CacheBuilder::source) is then not strict.
    ///
    /// The default is `true` if it has its own `on_invalidate`, `on_invalidate_tag` or `on_clear`.
    /// Return `false` if those only observe.
    fn keeps_values(&self) -> bool
    where
        V: 'static,
    {
        !(Unheeded::<Self>::comes_from(Self::on_invalidate)
            && Unheeded::<Self>::comes_from(Self::on_invalidate_tag)
            && Unheeded::<Self>::comes_from(|loader, &()| loader.on_clear()))
    }

    /// The cache that this loader reads the same keys from, if it is or wraps one.
    ///
    /// That cache becomes a [layer](LoadingCache#layers): it gets the tags of each load, and it
    /// gets the writes in place of the `on_` methods.
    fn as_layer(&self) -> Option<&LoadingCache<V, K>> {
        None
    }
}

/// What the default `on_` methods of `L` return. Its type tells them from a loader's own, even from
/// one that ends by calling another loader's default.
struct Unheeded<L: ?Sized>(PhantomData<fn(&L)>);

impl<L: ?Sized + 'static> Unheeded<L> {
    fn comes_from<A: ?Sized, R: 'static>(_method: fn(&'static L, &'static A) -> R) -> bool {
        TypeId::of::<R>() == TypeId::of::<Self>()
    }
}

impl<L: ?Sized> Future for Unheeded<L> {
    type Output = Result<(), BoxError>;

    fn poll(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Self::Output> {
        Poll::Ready(Ok(()))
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

impl<V: Send, K: Key + ?Sized, L: Loader<V, K>> Loader<V, K> for Arc<L> {
    fn load(&self, key: &K) -> impl Future<Output = Result<Option<V>, BoxError>> + Send {
        (**self).load(key)
    }

    fn load_many(
        &self,
        keys: &[K::Owned],
    ) -> impl Future<Output = Result<HashMap<K::Owned, V>, BoxError>> + Send {
        (**self).load_many(keys)
    }

    fn on_put(&self, key: &str, value: &V) -> impl Future<Output = Result<(), BoxError>> + Send {
        (**self).on_put(key, value)
    }

    fn on_invalidate(&self, keys: &[String]) -> impl Future<Output = Result<(), BoxError>> + Send {
        (**self).on_invalidate(keys)
    }

    fn on_invalidate_tag(&self, tag: &str) -> impl Future<Output = Result<(), BoxError>> + Send {
        (**self).on_invalidate_tag(tag)
    }

    fn on_clear(&self) -> impl Future<Output = Result<(), BoxError>> + Send {
        (**self).on_clear()
    }

    fn keeps_values(&self) -> bool
    where
        V: 'static,
    {
        (**self).keeps_values()
    }

    fn as_layer(&self) -> Option<&LoadingCache<V, K>> {
        (**self).as_layer()
    }
}
