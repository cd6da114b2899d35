//! Watches: how they become rules with triggers, and how those are installed, checked and removed.

mod catalog;
mod install;
mod rule;
mod template;

use cascache_core::{BoxFuture, Error};
pub(crate) use catalog::{Catalog, Fingerprint};
pub use rule::Watch;
pub(crate) use rule::{Checked, Rule, identifier, refusal};

use crate::log::{Log, LogDialect};

/// What differs between the databases in watching a table.
pub trait WatchDialect: LogDialect {
    /// Checks a watch against the catalog, and says how each rule stands.
    fn plan<'a>(
        connection: &'a mut Self::Connection,
        log: &'a Log,
        watch: &'a Checked,
    ) -> BoxFuture<'a, Result<Vec<Plan>, Error>>;

    /// The statements that drop what the rule called `name` has installed.
    fn drop_rule(log: &Log, name: &str) -> String;

    /// A query with a row for each watch that matches `filter`: its namespace, its table, `1` if
    /// its triggers fire and no other column has taken a key column's name, and a text that changes
    /// when rows may have changed without them. A row with no namespace speaks for all.
    fn catalog(log: &Log, filter: &str) -> String;
}

/// How one rule of a watch stands in the database.
#[derive(Debug)]
pub struct Plan {
    /// The schema and the name of its table, as the catalog spells them.
    pub(crate) table: [String; 2],
    /// An expression for the names of the columns that it reads, as a JSON array.
    pub(crate) columns: String,
    /// What is not as `script` would leave it.
    pub(crate) differences: Vec<String>,
    /// Whether `script` would add something that the follower can do without.
    pub(crate) can_improve: bool,
    /// The statements that create or replace its functions and triggers.
    pub(crate) script: String,
}
