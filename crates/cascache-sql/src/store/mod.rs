//! The database as a store: one table of values, and one of fences.

mod provider;
mod schema;
mod sweep;
mod table;
mod tables;
mod version_store;

use cascache_core::{BoxFuture, Error};
pub use provider::SqlProvider;
pub(crate) use schema::set_up;
use sqlx::pool::PoolConnection;
pub(crate) use sweep::{Swept, sweep};
pub(crate) use tables::Tables;
pub use version_store::SqlVersionStore;

use crate::driver::{Driver, Param};

/// What differs between the databases in keeping a store.
pub trait StoreDialect: Driver {
    /// The type of a column of bytes.
    const BYTES: &str;
    /// Whether another server may take this one's place.
    const HAS_STANDBYS: bool;

    /// `param` as a piece of a statement's text, unless it is better bound.
    fn literal(param: &Param) -> Option<String>;

    /// A query for the quoted name of the schema that holds `table`, as bytes.
    fn schema_of(table: &str) -> Option<String>;

    /// A condition for the rows of `table` that match `filter`. It locks them in key order, so that
    /// overlapping batches cannot deadlock.
    fn in_key_order(table: &str, filter: &str) -> String;

    /// A condition for up to `limit` rows of `table` that match `filter` and are not in use.
    fn some_idle(table: &str, filter: &str, limit: usize) -> String;

    /// Runs the `script` that creates the tables: all or none of it, and beside no other.
    fn set_up(
        connection: PoolConnection<Self>,
        script: String,
    ) -> BoxFuture<'static, Result<(), Error>>;
}
