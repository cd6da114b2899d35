//! A loader as the engine sees it: a load function for each call, and something below the cache to
//! tell of writes.

use std::{any::Any, borrow::Borrow, collections::HashMap, marker::PhantomData, sync::Arc};

use cascache_core::{BoxError, BoxFuture, Error};

use super::Loader;
use crate::{
    engine::{LoadFn, Loading, load_error, note_key_list},
    invalidation::Backing,
    key::{Key, Keys},
    many::{Many, many},
    storage::Value,
    target::{Erase, Target},
};

/// A [`Loader`] of any type. Given some keys and their texts, it makes a function that loads them.
pub(super) type Upstream<V, K> =
    Arc<dyn Fn(Vec<&K>, &[Arc<str>]) -> Box<dyn LoadFn<V>> + Send + Sync>;

pub(super) struct FromLoader<V, K: ?Sized, L>(L, PhantomData<fn(&K) -> V>);

impl<V: Value, K: Key + ?Sized, L: Loader<V, K>> FromLoader<V, K, L> {
    pub(super) fn new(loader: L) -> Arc<Self> {
        Arc::new(Self(loader, PhantomData))
    }

    pub(super) fn upstream(self: Arc<Self>) -> Upstream<V, K> {
        Arc::new(move |keys, texts| {
            let keys = texts.iter().cloned().zip(keys.into_iter().map(K::to_owned)).collect();
            Box::new(Detached { loader: Arc::clone(&self), keys })
        })
    }
}

impl<V: Value, K: Key + ?Sized, L: Loader<V, K>> Erase for FromLoader<V, K, L> {
    fn erase<'a>(&'a self, target: &'a Target<'_>) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            match target {
                Target::Keys(keys) => {
                    let keys = many(keys.iter().map(|key| key.to_string()));
                    self.0.on_invalidate(&keys).await.map_err(refused)
                }
                Target::All => self.0.on_clear().await.map_err(refused),
                Target::Tags(tags) => {
                    for tag in tags {
                        self.0.on_invalidate_tag(tag).await.map_err(refused)?;
                    }
                    Ok(())
                }
            }
        })
    }
}

impl<V: Value, K: Key + ?Sized, L: Loader<V, K>> Backing for FromLoader<V, K, L> {
    fn put<'a>(
        &'a self,
        key: &'a str,
        value: &'a (dyn Any + Sync),
    ) -> BoxFuture<'a, Result<(), Error>> {
        match <dyn Any>::downcast_ref(value) {
            Some(value) => {
                Box::pin(async move { self.0.on_put(key, value).await.map_err(refused) })
            }
            None => Box::pin(async move { self.erase(&Target::keys(&[key])).await }),
        }
    }

    fn keeps_values(&self) -> bool {
        self.0.keeps_values()
    }
}

fn refused(cause: BoxError) -> Error {
    Error::store("the loader could not take a write", cause)
}

/// The loader for the keys of one call.
pub(super) struct ForCall<'a, V, K: ?Sized>(
    pub(super) &'a Upstream<V, K>,
    pub(super) &'a Keys<'a, K>,
);

impl<V: Value, K: Key + ?Sized> LoadFn<V> for ForCall<'_, V, K> {
    fn load<'a>(&'a mut self, texts: &'a [Arc<str>]) -> Loading<'a, V> {
        let mut load = (self.0)(self.1.pick(texts), texts);
        Box::pin(async move { load.load(texts).await })
    }

    fn detach(&self, texts: &[Arc<str>]) -> Option<Box<dyn LoadFn<V>>> {
        Some((self.0)(self.1.pick(texts), texts))
    }
}

/// It gives each key up as it loads it: a job loads none twice.
struct Detached<V, K: Key + ?Sized, L> {
    loader: Arc<FromLoader<V, K, L>>,
    keys: HashMap<Arc<str>, K::Owned, foldhash::fast::RandomState>,
}

impl<V: Value, K: Key + ?Sized, L: Loader<V, K>> LoadFn<V> for Detached<V, K, L> {
    fn load<'a>(&'a mut self, texts: &'a [Arc<str>]) -> Loading<'a, V> {
        let keys: Vec<_> = texts.iter().filter_map(|text| self.keys.remove(text)).collect();
        Box::pin(async move {
            if let [only] = &keys[..] {
                let value = self.loader.0.load(only.borrow()).await.map_err(load_error)?;
                return Ok(Many::from_buf([value]));
            }
            note_key_list(&keys);
            let mut values = self.loader.0.load_many(&keys).await.map_err(load_error)?;
            Ok(many(keys.iter().map(|key| values.remove::<K::Owned>(key))))
        })
    }
}
