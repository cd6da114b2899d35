//! Where loaded values come from.

use std::{fmt, sync::Arc};

use cascache_core::{BoxError, BoxFuture, Error, ErrorKind};

use crate::storage::Many;

/// The value of each key, in order.
pub(crate) type Loading<'a, V> = BoxFuture<'a, Result<Many<Option<V>>, Error>>;

/// The loader of one call. It is given some of that call's keys.
pub(crate) trait Source<V>: Send {
    fn load<'a>(&'a mut self, keys: &'a [Arc<str>]) -> Loading<'a, V>;

    fn kind(&self) -> SourceKind;

    /// A source of `keys` that can run in a task of its own, if the cache owns the loader.
    fn detach(&self, _keys: &[Arc<str>]) -> Option<Box<dyn Source<V>>> {
        None
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SourceKind {
    /// A caller's closure.
    Closure,
    /// A caller's closure that keeps its errors for that caller, and fails with [`kept_error`].
    KeepsErrors,
    /// The cache's own loader.
    Owned,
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

/// Stands in for an error that only its own caller can be given.
pub(crate) fn kept_error() -> Error {
    load_error(Kept)
}

pub(crate) fn is_kept(error: &Error) -> bool {
    error.downcast_ref::<Kept>().is_some()
}

#[derive(Debug)]
struct Kept;

impl fmt::Display for Kept {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("its error went to its caller")
    }
}

impl std::error::Error for Kept {}
