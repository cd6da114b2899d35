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

/// Reads the values that a [`LoadingCache`] does not have.
///
/// A closure that takes a `String` and returns a future of `Result<Option<V>, E>` is a loader. So
/// are a [`BatchLoader`](super::BatchLoader) and another `LoadingCache`. Most other loaders need
/// only [`load`](Self::load).
///
/// # Loaders that keep values
/// A loader that keeps its own copy of the values must drop that copy when a key is invalidated.
/// For that, implement the methods whose names begin with `on_`.
///
/// The cache calls them before it changes its own entries, with the [text](Key) of each key. Every
/// handle of the cache does so, for as long as a `LoadingCache` with this loader exists. If one of
/// them fails, so does the call that caused it, and the cache retries the invalidation in the
/// background.
///
/// A loader that wraps a `LoadingCache` needs only [`as_layer`](Self::as_layer).
pub trait Loader<V: Send, K: Key + ?Sized = str>: Send + Sync + 'static {
    /// Returns the value of `key`, or `None` if there is none.
    fn load(&self, key: &K) -> impl Future<Output = Result<Option<V>, BoxError>> + Send;

    /// Returns the values of `keys`, and leaves out the keys that have none.
    ///
    /// The default calls [`load`](Self::load) for 32 keys at a time. Override it if one query can
    /// read them all.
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

    /// Called when `put` is about to store `value` in the cache. The default calls
    /// [`on_invalidate`](Self::on_invalidate) for the key.
    fn on_put(&self, key: &str, value: &V) -> impl Future<Output = Result<(), BoxError>> + Send {
        let (_, keys) = (value, [key.to_owned()]);
        async move { self.on_invalidate(&keys).await }
    }

    /// Called when `keys` are invalidated. Once it has returned `Ok`, no load may return a copy
    /// that was read before this call.
    ///
    /// The default does nothing, which is right for a loader that keeps nothing.
    fn on_invalidate(&self, keys: &[String]) -> impl Future<Output = Result<(), BoxError>> + Send {
        let _ = keys;
        Unheeded::<Self>(PhantomData)
    }

    /// Like [`on_invalidate`](Self::on_invalidate), for every key that may have `tag`. A loader is
    /// not told which keys those are, so the default calls [`on_clear`](Self::on_clear).
    fn on_invalidate_tag(&self, tag: &str) -> impl Future<Output = Result<(), BoxError>> + Send {
        let _ = tag;
        self.on_clear()
    }

    /// Like [`on_invalidate`](Self::on_invalidate), for every key. The default does nothing.
    fn on_clear(&self) -> impl Future<Output = Result<(), BoxError>> + Send {
        Unheeded::<Self>(PhantomData)
    }

    /// Whether the loader keeps its own copy of the values. The cache cannot lock that copy, so a
    /// commit through its [source](crate::CacheBuilder::source) is then not strict.
    ///
    /// The default is `true` if you implement `on_invalidate`, `on_invalidate_tag` or `on_clear`.
    /// Return `false` if you implement them only to observe invalidations.
    fn keeps_values(&self) -> bool
    where
        V: 'static,
    {
        !(Unheeded::<Self>::comes_from(Self::on_invalidate)
            && Unheeded::<Self>::comes_from(Self::on_invalidate_tag)
            && Unheeded::<Self>::comes_from(|loader, &()| loader.on_clear()))
    }

    /// If this loader passes each key on to another [`LoadingCache`], returns that cache.
    ///
    /// It then becomes a [layer](LoadingCache#layers). It gets the tags of each load, and
    /// invalidations and `put` go straight to it, in place of this loader's `on_` methods.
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
