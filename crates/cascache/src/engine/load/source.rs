//! Where loaded values come from.

use std::{collections::HashMap, sync::Arc};

use cascache_core::{BoxError, BoxFuture, Error, ErrorKind, Life};

/// A key to load, and the tags that its entry will carry.
pub(crate) struct Wanted<'a> {
    pub(crate) key: &'a str,
    pub(crate) tags: Vec<&'a str>,
}

impl Wanted<'_> {
    pub(crate) fn keys(wanted: &[Self]) -> Vec<String> {
        wanted.iter().map(|wanted| wanted.key.to_owned()).collect()
    }
}

pub(crate) struct Loaded<V> {
    pub(crate) value: Option<V>,
    /// The life of the lower layer's entry that it was copied from.
    pub(crate) limit: Option<Life>,
    /// It depends on a tag that the load did not snapshot, so it is neither stored nor shared.
    pub(crate) private: bool,
}

impl<V> Loaded<V> {
    pub(crate) fn new(value: Option<V>) -> Self {
        Self { value, limit: None, private: false }
    }

    /// Keys that were left out are absent. Those that were not asked for have no snapshot, and
    /// are dropped.
    pub(crate) fn in_order(wanted: &[Wanted<'_>], mut values: HashMap<String, V>) -> Vec<Self> {
        wanted.iter().map(|wanted| Self::new(values.remove(wanted.key))).collect()
    }
}

type Loading<'a, V> = BoxFuture<'a, Result<Vec<Loaded<V>>, Error>>;

/// A caller's loader. It returns one result for each key, in order.
pub(crate) trait Load<V>: Send {
    fn load<'a>(&'a mut self, wanted: &'a [Wanted<'a>]) -> Loading<'a, V>;
}

/// A cache's own loader, which can run in a task of its own.
pub(crate) trait Upstream<V>: Send + Sync + 'static {
    fn load<'a>(&'a self, wanted: &'a [Wanted<'a>]) -> Loading<'a, V>;
}

impl<V: 'static> Load<V> for Arc<dyn Upstream<V>> {
    fn load<'a>(&'a mut self, wanted: &'a [Wanted<'a>]) -> Loading<'a, V> {
        Upstream::load(&**self, wanted)
    }
}

pub(crate) enum Source<'a, V> {
    Borrowed(&'a mut dyn Load<V>),
    Owned(Arc<dyn Upstream<V>>),
}

/// A loader's error as the cache's. That of a load inside the loader keeps its kind.
pub(crate) fn load_error(cause: impl Into<BoxError>) -> Error {
    let cause = cause.into();
    match cause.downcast_ref::<Error>() {
        Some(inner)
            if matches!(
                inner.kind(),
                ErrorKind::Load | ErrorKind::LoadTimeout | ErrorKind::Cycle
            ) =>
        {
            inner.clone()
        }
        _ => Error::with_source(ErrorKind::Load, "the loader failed", cause),
    }
}
