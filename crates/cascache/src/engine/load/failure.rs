//! Loads that have failed, and whom their errors may reach.

use std::fmt;

use cascache_core::{BoxError, Error, ErrorKind};

use super::load_fn::LoadKind;
use crate::engine::inherited::Proof;

pub(super) type ErrorFilter = Box<dyn Fn(&Error) -> bool + Send + Sync>;

/// A load's error, and the fences that the load ran under.
#[derive(Clone)]
pub(super) struct Failure {
    pub(super) error: Error,
    pub(super) proof: Proof,
}

impl Failure {
    /// Whether another caller, with such a loader, can be given it. One that wants its loader's own
    /// error cannot take another loader's.
    pub(super) fn suits(&self, kind: LoadKind) -> bool {
        let wants_own = kind == LoadKind::KeepsErrors && self.error.kind() == ErrorKind::Load;
        !wants_own && !is_kept(&self.error)
    }
}

/// A loader's error as the cache's. That of a load inside the loader keeps its kind.
pub(crate) fn load_error(cause: impl Into<BoxError>) -> Error {
    let (cause, kinds) =
        (cause.into(), [ErrorKind::Load, ErrorKind::LoadTimeout, ErrorKind::Cycle]);
    match cause.downcast_ref::<Error>() {
        Some(inner) if kinds.contains(&inner.kind()) => inner.clone(),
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
