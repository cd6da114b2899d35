//! PostgreSQL (feature `postgres`) and SQLite (feature `sqlite`) for cascache.
//!
//! A [`SqlSource`] lets the database invalidate your caches, whatever store they use. A
//! [`SqlBackend`] is a store that keeps values and fences in the database:
//!
//! ```no_run
//! use cascache_sql::{Dialect, SqlBackend, sqlx::Pool};
//!
//! # async fn example<DB: Dialect>(pool: Pool<DB>) -> Result<(), cascache_core::Error> {
//! // `pool` is your own `PgPool` or `SqlitePool`.
//! let store = SqlBackend::open(pool).await?.store();
//! # Ok(())
//! # }
//! ```
//!
//! # What the guarantee needs from a backend
//!
//! The database must never forget a committed delete:
//!
//! - PostgreSQL: keep `fsync` on, and fail over only to a synchronous standby, once the old primary
//!   has stopped. Deletes of fences wait for that standby whatever `synchronous_commit` is. A call
//!   that reaches a standby fails. A pooler in transaction mode may stand in between.
//! - SQLite: keep `synchronous` at `FULL`, as sqlx does, and use `EXTRA` if the journal is not WAL.
//! - After restoring a backup or losing commits in any other way, empty the fence table before a
//!   cache reads it.
//!
//! Clocks do not matter. Only the database's is read, and only to expire rows.

#![cfg_attr(docsrs, feature(doc_cfg))]
// Some types are `pub` because the sealed traits name them. Each database reads only a part.
#![allow(unreachable_pub)]
#![cfg_attr(not(all(feature = "postgres", feature = "sqlite")), allow(dead_code, unused_imports))]

// Each module imports only those that are listed before it.
mod driver;

mod store;

mod log;

mod watch;

mod reads;

mod follow;

mod commit;

mod dialect;

mod backend;
mod source;

#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "sqlite")]
mod sqlite;

pub use backend::{SqlBackend, SqlBackendBuilder};
pub use commit::{Committed, StrictError};
pub use dialect::Dialect;
pub use reads::Reads;
#[cfg(feature = "postgres")]
pub use source::PgSource;
#[cfg(feature = "sqlite")]
pub use source::SqliteSource;
pub use source::{SqlSource, SqlSourceBuilder};
pub use sqlx;
pub use store::{SqlProvider, SqlVersionStore};
pub use watch::{InstalledRule, Watch};
