//! The databases that this crate runs on.

use crate::{commit::CommitDialect, store::StoreDialect, watch::WatchDialect};

/// A database that a [`SqlBackend`](crate::SqlBackend) or a [`SqlSource`](crate::SqlSource) runs
/// on: `sqlx::Postgres` or `sqlx::Sqlite`. It cannot be implemented elsewhere.
pub trait Dialect: sqlx::Database + StoreDialect + WatchDialect + CommitDialect {}
