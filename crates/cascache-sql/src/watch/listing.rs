//! What is installed, and whether it works.

use std::fmt;

use cascache_core::Error;

use super::{WatchDialect, rule::is_of_first_shape};
use crate::{
    driver::{Texts, fields, is_true},
    log::Database,
};

/// A rule that is in the database, as [`SqlSource::rules`](crate::SqlSource::rules) found it.
/// `Display` says all of it on one line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct InstalledRule {
    name: String,
    cache: String,
    schema: String,
    table: String,
    kind: String,
    template: Option<String>,
    updates: Option<String>,
    fault: Option<String>,
    /// Whether it has its row among the watches, where earlier releases look for it.
    pub(super) is_listed: bool,
    /// A text that changes when rows may have changed without its triggers.
    pub(super) evidence: String,
}

impl InstalledRule {
    /// The name of its function, which also starts the names of its triggers.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The namespace of the cache that it feeds.
    pub fn cache(&self) -> &str {
        &self.cache
    }

    /// The schema of its table. On SQLite that is `main`.
    pub fn schema(&self) -> &str {
        &self.schema
    }

    /// The name that its table had when the rule was installed.
    pub fn table(&self) -> &str {
        &self.table
    }

    /// Its template, which is empty for a `clear`. An [outdated](Self::is_outdated) rule did not
    /// record one.
    pub fn template(&self) -> Option<&str> {
        self.template.as_deref()
    }

    /// What is wrong with it, or `None` if it is healthy. While a rule has a fault, its cache gives
    /// no hit.
    pub fn fault(&self) -> Option<&str> {
        self.fault.as_deref()
    }

    /// Whether it has the triggers of an earlier release, which
    /// [`upgrade`](crate::SqlSource::upgrade) replaces.
    pub fn is_outdated(&self) -> bool {
        is_of_first_shape(&self.name)
    }

    /// Reads a row of the [survey](WatchDialect::survey).
    pub(super) fn new(row: Texts) -> Result<Self, Error> {
        let [name, cache, schema, table, kind, template, updates, is_listed, fault, of, evidence] =
            fields(row)?;
        let [name, cache, schema, table, of, evidence] =
            [name, cache, schema, table, of, evidence].map(Option::unwrap_or_default);
        let kind = kind.filter(|kind| !kind.is_empty()).unwrap_or_else(|| "keys".to_owned());
        let (fault, is_listed) = (fault.map(|code| explain(&code, &of)), is_true(&is_listed));
        Ok(Self { name, cache, schema, table, kind, template, updates, fault, is_listed, evidence })
    }
}

impl fmt::Display for InstalledRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, cache, schema, table, kind, .. } = self;
        write!(f, "{name} on {schema:?}.{table:?}: the {kind}")?;
        if let Some(template) = self.template().filter(|template| !template.is_empty()) {
            write!(f, " {template:?}")?;
        }
        write!(f, " of {cache:?}")?;
        if let Some(updates) = &self.updates {
            write!(f, ", for updates {updates}")?;
        }
        if self.is_outdated() {
            f.write_str(", outdated")?;
        }
        match &self.fault {
            Some(fault) => write!(f, "; {fault}"),
            None => f.write_str("; healthy"),
        }
    }
}

/// The fault that a survey reports by this code.
pub(super) fn explain(code: &str, subject: &str) -> String {
    match code {
        "table" => "the table was dropped or renamed".to_owned(),
        "column" => format!("the column {subject:?} is gone"),
        "taken" => format!("another column has taken a key column's name, {subject:?}"),
        "type" => format!("the column {subject:?} now has a type that is spelled differently"),
        "foreign" => format!("the foreign partition {subject} changes with no trigger"),
        "function" => format!("the function {subject} is missing"),
        "missing" => format!("the trigger {subject} is missing"),
        "disabled" => format!("the trigger {subject} is not enabled ALWAYS"),
        "index" => format!("OR REPLACE can remove a row unseen through the new index {subject:?}"),
        "log" => format!("its owner {subject} may not insert into the log"),
        _ => format!("the trigger {subject} has another definition"),
    }
}

impl<DB: WatchDialect> Database<DB> {
    /// Every installed rule, in the order of their tables.
    pub(crate) async fn rules(&self) -> Result<Vec<InstalledRule>, Error> {
        let rows = self.read(DB::survey(&self.log, "1 = 1")).await?;
        // Two listings of one rule are equal, whatever has happened to its table in between.
        let read = |row| Ok(InstalledRule { evidence: String::new(), ..InstalledRule::new(row)? });
        let mut rules = rows.into_iter().map(read).collect::<Result<Vec<_>, Error>>()?;
        rules.sort_by_cached_key(|it| {
            [&it.schema, &it.table, &it.cache, &it.name].map(String::clone)
        });
        Ok(rules)
    }
}
