//! What a loading call brings to the engine: its keys, and the function that it loads them with.

use std::sync::Arc;

use cascache_core::{BoxFuture, Error};

use crate::{
    engine::{Answer, Call},
    many::Many,
};

/// The arguments of a loading call, and the place for its result.
pub(crate) struct Order<'a, V> {
    pub(crate) keys: &'a [&'a str],
    /// Its options have been checked, and its currency settled.
    pub(crate) call: Call<'a>,
    pub(crate) load: &'a mut dyn LoadFn<V>,
    /// One for each key. They stay empty if the call fails.
    pub(crate) answers: &'a mut [Option<Answer<V>>],
}

/// An [`Order`] that is being carried out.
pub(crate) type Answering<'a> = BoxFuture<'a, Result<(), Error>>;

/// The value of each key, in order.
pub(crate) type Loading<'a, V> = BoxFuture<'a, Result<Many<Option<V>>, Error>>;

/// A caller's closure, or the cache's own loader. It is given some of one call's keys.
pub(crate) trait LoadFn<V>: Send {
    fn load<'a>(&'a mut self, keys: &'a [Arc<str>]) -> Loading<'a, V>;

    fn kind(&self) -> LoadKind {
        LoadKind::Owned
    }

    /// One for `keys` that can run in a task of its own, if the cache owns the loader.
    fn detach(&self, _keys: &[Arc<str>]) -> Option<Box<dyn LoadFn<V>>> {
        None
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LoadKind {
    /// A caller's closure.
    Closure,
    /// A caller's closure that keeps its errors for that caller.
    KeepsErrors,
    /// The cache's own loader.
    Owned,
}
