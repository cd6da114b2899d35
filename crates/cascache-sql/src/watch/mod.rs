//! Watches: how they become rules with triggers, and how those are installed, checked and removed.
//!
//! Rules come in two shapes. We install only the current one. A rule of the first shape, which
//! earlier releases install, is left alone and counts as installed for as long as it has no fault.

mod catalog;
mod declaration;
mod form;
mod install;
mod listing;
mod record;
mod remove;
mod rule;
mod table;
mod template;

use cascache_core::{BoxFuture, Error};
pub(crate) use catalog::{Catalog, CatalogCheck, Fingerprint};
pub use declaration::Watch;
pub(crate) use declaration::{Checked, refusal};
pub(crate) use form::Form;
pub(crate) use install::Outdated;
pub use listing::InstalledRule;
pub(crate) use rule::{Field, Rule, Updates, identifier};
pub(crate) use table::{Column, Spelling, Table};

use crate::log::{Log, LogDialect};

/// What differs between the databases in watching a table.
pub trait WatchDialect: LogDialect {
    /// Finds the table of a watch, or says why it cannot be watched.
    fn table<'a>(
        connection: &'a mut Self::Connection,
        log: &'a Log,
        watch: &'a Checked,
    ) -> BoxFuture<'a, Result<Table, Error>>;

    /// A query for the schema of a watch's table. If the table is gone, it gives each schema that
    /// the table may have been in.
    fn schemas(watch: &Checked) -> String;

    /// Writes the SQL of a rule, and compares it with what is installed.
    fn plan<'a>(
        connection: &'a mut Self::Connection,
        log: &'a Log,
        table: &'a Table,
        rule: &'a Rule,
    ) -> BoxFuture<'a, Result<Plan, Error>>;

    /// An expression for these texts as a JSON array.
    fn json_array(texts: &[&str]) -> String;

    /// A query with a row for each installed rule whose `namespace` matches `filter`:
    ///
    /// - its name, namespace, schema, table, kind and template, and which updates count;
    /// - whether it has its row among the watches;
    /// - the code of its first [fault](listing::explain), and what that concerns;
    /// - a text that changes when rows may have changed without its triggers.
    fn survey(log: &Log, filter: &str) -> String;

    /// A query for what the [fingerprint](Fingerprint::text) is made from: a namespace, a table and
    /// a text for each row among the watches that matches `filter`. A row with no namespace speaks
    /// for all.
    fn fingerprint(log: &Log, filter: &str) -> String;

    /// A cheap query for one row that changes whenever the survey or the fingerprint would.
    fn stamp(log: &Log) -> String;

    /// A query for the statements that drop the functions and triggers of the rule called `name`.
    fn drop_rule(log: &Log, name: &str) -> String;

    /// A query for the statements that take a rule of the first shape off one table. It gives none
    /// unless a table in another schema shares the rule.
    fn leave_shared_rule(log: &Log, name: &str, schema: &str, table: &str) -> Option<String>;

    /// A query for the statements that drop all that the source has made, in order.
    fn drop_all(log: &Log) -> String;
}

/// The SQL of one rule, and how the database differs from it.
#[derive(Debug, Default)]
pub struct Plan {
    /// The statements that create or replace its function and triggers.
    pub(crate) script: String,
    /// An expression for `columns` in its row among the watches.
    pub(crate) columns: String,
    /// What is installed under its name, but not as `script` would leave it.
    pub(crate) differences: Vec<String>,
    /// The statements that would add something that the rule can do without.
    pub(crate) upkeep: String,
    /// The statements that fail if its expressions cannot run in a trigger.
    pub(crate) trial: String,
}

/// Whether two texts differ only in white space. A migration's file may have been indented, or
/// given other line endings.
pub(crate) fn has_same_words(found: &str, wanted: &str) -> bool {
    found.split_whitespace().eq(wanted.split_whitespace())
}
