//! A loader as the engine sees it: a source of values, and something below the cache to tell of
//! writes.

use std::{borrow::Borrow, collections::HashMap, marker::PhantomData, sync::Arc};

use cascache_core::{BoxError, BoxFuture, Error};

use super::Loader;
use crate::{
    engine::{Backing, Loading, Source, SourceKind, load_error, note_key_list},
    key::{Key, Keys},
    storage::{Many, Value, many},
    target::{Erase, Target},
};

/// A [`Loader`] of any type.
pub(super) trait Upstream<V, K: Key + ?Sized>: Send + Sync + 'static {
    fn load(&self, keys: Vec<K::Owned>) -> Loading<'_, V>;
}

pub(super) struct FromLoader<V, K: ?Sized, L>(L, PhantomData<fn(&K) -> V>);

impl<V, K: ?Sized, L> FromLoader<V, K, L> {
    pub(super) fn new(loader: L) -> Self {
        Self(loader, PhantomData)
    }
}

impl<V: Value, K: Key + ?Sized, L: Loader<V, K>> Upstream<V, K> for FromLoader<V, K, L> {
    fn load(&self, keys: Vec<K::Owned>) -> Loading<'_, V> {
        Box::pin(async move {
            if let [only] = &keys[..] {
                let value = self.0.load(only.borrow()).await.map_err(load_error)?;
                return Ok(Many::from_buf([value]));
            }
            note_key_list(&keys);
            let mut values = self.0.load_many(&keys).await.map_err(load_error)?;
            Ok(many(keys.iter().map(|key| values.remove::<K::Owned>(key))))
        })
    }
}

impl<V: Value, K: Key + ?Sized, L: Loader<V, K>> Erase for FromLoader<V, K, L> {
    fn erase<'a>(&'a self, target: &'a Target) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            match target {
                Target::Keys(keys) => self.0.on_invalidate(keys).await.map_err(refused),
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

impl<V: Value, K: Key + ?Sized, L: Loader<V, K>> Backing<V> for FromLoader<V, K, L> {
    fn put<'a>(&'a self, key: &'a str, value: &'a V) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move { self.0.on_put(key, value).await.map_err(refused) })
    }

    fn keeps_values(&self) -> bool {
        self.0.keeps_values()
    }
}

fn refused(cause: BoxError) -> Error {
    Error::store("the loader could not take a write", cause)
}

/// A loader of text keys, for a cache of other keys.
pub(super) struct ByText<V>(pub(super) Arc<dyn Upstream<V, str>>);

impl<V: Value, K: Key + ?Sized> Upstream<V, K> for ByText<V> {
    fn load(&self, keys: Vec<K::Owned>) -> Loading<'_, V> {
        self.0.load(keys.iter().map(|key| K::key_text(key.borrow()).to_string()).collect())
    }
}

/// The source of one call.
pub(super) struct CallSource<'a, V, K: ?Sized> {
    pub(super) upstream: &'a Arc<dyn Upstream<V, K>>,
    pub(super) keys: &'a Keys<'a, K>,
}

impl<V: Value, K: Key + ?Sized> Source<V> for CallSource<'_, V, K> {
    fn load<'a>(&'a mut self, texts: &'a [Arc<str>]) -> Loading<'a, V> {
        self.upstream.load(self.keys.pick(texts).into_iter().map(K::to_owned).collect())
    }

    fn kind(&self) -> SourceKind {
        SourceKind::Owned
    }

    fn detach(&self, texts: &[Arc<str>]) -> Option<Box<dyn Source<V>>> {
        let keys = self.keys.pick(texts).into_iter().map(K::to_owned);
        let keys = texts.iter().cloned().zip(keys).collect();
        Some(Box::new(Detached::<V, K> { upstream: Arc::clone(self.upstream), keys }))
    }
}

/// It gives each key up as it loads it: a job loads none twice.
struct Detached<V, K: Key + ?Sized> {
    upstream: Arc<dyn Upstream<V, K>>,
    keys: HashMap<Arc<str>, K::Owned, foldhash::fast::RandomState>,
}

impl<V: Value, K: Key + ?Sized> Source<V> for Detached<V, K> {
    fn load<'a>(&'a mut self, texts: &'a [Arc<str>]) -> Loading<'a, V> {
        self.upstream.load(texts.iter().filter_map(|text| self.keys.remove(text)).collect())
    }

    fn kind(&self) -> SourceKind {
        SourceKind::Owned
    }
}
