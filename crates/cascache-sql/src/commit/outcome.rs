//! What a commit returns.

use std::fmt;

use cascache_core::Error;

/// How a transaction committed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Committed {
    /// What it replaced was invalidated before anyone could see it.
    Strict,
    /// It committed, but for this reason some of its keys were left to the follower.
    Deferred(Error),
}

impl Committed {
    /// Whether it is [`Strict`](Self::Strict).
    pub fn is_strict(&self) -> bool {
        matches!(self, Self::Strict)
    }
}

/// Why [`commit_strict`](crate::SqlSource::commit_strict) did not succeed.
#[derive(Debug)]
#[non_exhaustive]
pub enum StrictError {
    /// The database refused or failed, as it might have in `Transaction::commit`.
    Database(sqlx::Error),
    /// The commit could not be strict for this reason, so the transaction was rolled back.
    RolledBack(Error),
}

impl fmt::Display for StrictError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Database(cause) => write!(f, "the commit failed: {cause}"),
            Self::RolledBack(cause) => write!(f, "the transaction was rolled back: {cause}"),
        }
    }
}

impl std::error::Error for StrictError {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            Self::Database(cause) => Some(cause),
            Self::RolledBack(cause) => Some(cause),
        }
    }
}
