//! What a commit returns.

use std::fmt;

use cascache_core::Error;

/// Says whether a transaction that has committed also got the strict guarantee.
///
/// **`Ok` from [`commit`](crate::SqlSource::commit) does not mean strict.** After
/// [`Deferred`](Self::Deferred), reads may return the old values for a while. Check
/// [`is_strict`](Self::is_strict), or call [`commit_strict`](crate::SqlSource::commit_strict),
/// which rolls the transaction back instead.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Committed {
    /// The cached values that it replaced were invalidated before anyone could see the commit.
    Strict,
    /// The transaction committed, but **not strictly**. Some of the values that it replaced may be
    /// served until a later poll of the log invalidates them. The error says why.
    ///
    /// Do not retry the transaction. [Strict](crate::SqlSource::strict) caches are not affected,
    /// since each of their reads checks the log itself.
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
