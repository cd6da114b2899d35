//! Callers' closures as the engine's loaders.

use std::{collections::HashMap, marker::PhantomData};

use cascache_core::{BoxError, BoxFuture, Error, ErrorKind};

use crate::{
    engine::{Load, Loaded, Wanted, load_error},
    storage::Value,
};

/// A closure that loads one key. `T` is `V` or `Option<V>`.
pub(super) struct OneKey<F, Fut, T, E> {
    load: Option<F>,
    output: PhantomData<fn(Fut, T, E)>,
}

impl<F, Fut, T, E> OneKey<F, Fut, T, E> {
    pub(super) fn new(load: F) -> Self {
        Self { load: Some(load), output: PhantomData }
    }
}

impl<V, F, Fut, T, E> Load<V> for OneKey<F, Fut, T, E>
where
    V: Value,
    F: FnOnce() -> Fut + Send,
    Fut: Future<Output = Result<T, E>> + Send,
    T: Into<Option<V>>,
    E: Into<BoxError>,
{
    fn load<'a>(&'a mut self, _: &'a [Wanted<'a>]) -> BoxFuture<'a, Result<Vec<Loaded<V>>, Error>> {
        Box::pin(async {
            let spent = || Error::new(ErrorKind::Load, "the loader has already run");
            let load = self.load.take().ok_or_else(spent)?;
            Ok(vec![Loaded::new(load().await.map_err(load_error)?.into())])
        })
    }
}

/// A closure that loads many keys.
pub(super) struct ManyKeys<F, Fut, I, E> {
    load: F,
    output: PhantomData<fn(Fut, I, E)>,
}

impl<F, Fut, I, E> ManyKeys<F, Fut, I, E> {
    pub(super) fn new(load: F) -> Self {
        Self { load, output: PhantomData }
    }
}

impl<V, F, Fut, I, E> Load<V> for ManyKeys<F, Fut, I, E>
where
    V: Value,
    F: FnMut(Vec<String>) -> Fut + Send,
    Fut: Future<Output = Result<I, E>> + Send,
    I: IntoIterator<Item = (String, V)>,
    E: Into<BoxError>,
{
    fn load<'a>(
        &'a mut self,
        wanted: &'a [Wanted<'a>],
    ) -> BoxFuture<'a, Result<Vec<Loaded<V>>, Error>> {
        Box::pin(async {
            let values = (self.load)(Wanted::keys(wanted)).await.map_err(load_error)?;
            Ok(Loaded::in_order(wanted, HashMap::from_iter(values)))
        })
    }
}
