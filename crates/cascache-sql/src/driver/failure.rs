//! Telling failures apart.

use std::fmt;

use cascache_core::{Error, ErrorKind};

use super::Driver;

/// The cause of an error from a connection that must not be used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unusable {
    /// No write could reach its session.
    NotPrimary,
    /// Someone ran `BEGIN` and gave it back. Its reads are old, and its writes may never commit.
    StrayTransaction,
}

impl Unusable {
    /// At set-up, a pool that leads to a standby is the set-up's fault.
    pub(crate) fn blame_set_up(error: Error) -> Error {
        match error.downcast_ref() {
            Some(Self::NotPrimary) => Error::config(Self::NotPrimary.to_string()),
            _ => error,
        }
    }
}

impl fmt::Display for Unusable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NotPrimary => {
                "the pool leads to a standby or is read-only, so it may lag: use the primary"
            }
            Self::StrayTransaction => {
                "a pooled connection was left inside a transaction, and has been closed: start \
                 transactions with the pool's begin()"
            }
        })
    }
}

impl std::error::Error for Unusable {}

pub(crate) fn failed<DB: Driver>(cause: sqlx::Error) -> Error {
    Error::store(format!("{} failed", DB::NAME), cause)
}

/// Whether the database answered with an error whose code passes `test`.
pub(crate) fn has_code(cause: Option<&sqlx::Error>, test: fn(&str) -> bool) -> bool {
    let code = cause.and_then(sqlx::Error::as_database_error).and_then(|cause| cause.code());
    code.is_some_and(|code| test(&code))
}

/// Whether the database could not be reached or did not answer in time. Any other failure means
/// that it answered, and that asking again will not help until somebody mends the cause.
pub(crate) fn is_outage<DB: Driver>(error: &Error) -> bool {
    match error.downcast_ref() {
        cause @ Some(sqlx::Error::Database(_)) => has_code(cause, DB::is_unavailable),
        _ => {
            error.kind() != ErrorKind::Config && error.downcast_ref() != Some(&Unusable::NotPrimary)
        }
    }
}
