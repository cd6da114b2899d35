//! Callers' closures as the engine's load functions.

use std::{collections::HashMap, marker::PhantomData, sync::Arc};

use cascache_core::{BoxError, Error, ErrorKind};
use parking_lot::Mutex;

use crate::{
    engine::{LoadFn, LoadKind, Loading, is_kept, kept_error, load_error},
    key::{Key, Keys},
    many::{Many, many},
    storage::Value,
};

/// A closure that loads one key. `T` is `V` or `Option<V>`.
pub(super) struct OneKey<F, Fut, T, E> {
    load: Option<F>,
    kind: LoadKind,
    output: PhantomData<fn(Fut, T, E)>,
}

impl<F, Fut, T, E> OneKey<F, Fut, T, E> {
    pub(super) fn new(load: F, kind: LoadKind) -> Self {
        Self { load: Some(load), kind, output: PhantomData }
    }
}

impl<V, F, Fut, T, E> LoadFn<V> for OneKey<F, Fut, T, E>
where
    V: Value,
    F: FnOnce() -> Fut + Send,
    Fut: Future<Output = Result<T, E>> + Send,
    T: Into<Option<V>>,
    E: Into<BoxError>,
{
    fn load<'a>(&'a mut self, _: &'a [Arc<str>]) -> Loading<'a, V> {
        Box::pin(async {
            let spent = || Error::new(ErrorKind::Load, "the loader has already run");
            let load = self.load.take().ok_or_else(spent)?;
            Ok(Many::from_buf([load().await.map_err(load_error)?.into()]))
        })
    }

    fn kind(&self) -> LoadKind {
        self.kind
    }
}

/// A closure that loads many keys.
pub(super) struct ManyKeys<'k, K: ?Sized, F, Fut, I, E> {
    keys: &'k Keys<'k, K>,
    load: F,
    kind: LoadKind,
    output: PhantomData<fn(Fut, I, E)>,
}

impl<'k, K: ?Sized, F, Fut, I, E> ManyKeys<'k, K, F, Fut, I, E> {
    pub(super) fn new(keys: &'k Keys<'k, K>, load: F, kind: LoadKind) -> Self {
        Self { keys, load, kind, output: PhantomData }
    }
}

impl<V, K, F, Fut, I, E> LoadFn<V> for ManyKeys<'_, K, F, Fut, I, E>
where
    V: Value,
    K: Key + ?Sized,
    F: FnMut(Vec<K::Owned>) -> Fut + Send,
    Fut: Future<Output = Result<I, E>> + Send,
    I: IntoIterator<Item = (K::Owned, V)>,
    E: Into<BoxError>,
{
    /// Keys that the closure leaves out are absent. Those that it adds have no snapshot, and are
    /// dropped.
    fn load<'a>(&'a mut self, texts: &'a [Arc<str>]) -> Loading<'a, V> {
        Box::pin(async {
            let keys = self.keys.pick(texts);
            let loading = (self.load)(keys.iter().map(|&key| key.to_owned()).collect());
            let mut values = HashMap::<_, _>::from_iter(loading.await.map_err(load_error)?);
            Ok(many(keys.into_iter().map(|key| values.remove(key))))
        })
    }

    fn kind(&self) -> LoadKind {
        self.kind
    }
}

/// Carries the error of a `try_` loader past the engine, which could not hold or share it.
pub(super) struct Kept<E>(Mutex<Option<E>>);

impl<E> Kept<E> {
    pub(super) fn new() -> Self {
        Self(Mutex::new(None))
    }

    pub(super) async fn keep<T>(
        &self,
        loading: impl Future<Output = Result<T, E>>,
    ) -> Result<T, Error> {
        loading.await.map_err(|error| {
            *self.0.lock() = Some(error);
            kept_error()
        })
    }

    pub(super) fn restore<T>(&self, result: Result<T, Error>) -> Result<Result<T, E>, Error> {
        match result {
            Ok(value) => Ok(Ok(value)),
            Err(error) => self.0.lock().take_if(|_| is_kept(&error)).map(Err).ok_or(error),
        }
    }
}
