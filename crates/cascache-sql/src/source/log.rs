//! The change log and the three tables around it. Their layout is frozen: every release shares them.

use std::collections::BTreeMap;

use cascache_core::{Error, ErrorKind, limits::MAX_KEY_LEN, source::Changes};

use crate::{Dialect, statement::Texts};

/// The most rows of the log that are in memory for one pass or one commit.
pub(crate) const PAGE_ROWS: usize = 1000;

/// The names of the log's tables and functions, ready to be written into a statement.
#[derive(Clone, Debug)]
pub struct Log {
    pub(crate) prefix: String,
    /// The quoted schema, or nothing where there are no schemas.
    pub(crate) schema: Option<String>,
}

impl Log {
    pub(crate) const TABLES: [&str; 4] = ["log", "watches", "cursors", "pruning"];

    /// The object `{prefix}_{suffix}`.
    pub(crate) fn name(&self, suffix: &str) -> String {
        self.qualify(&format!("{}_{suffix}", self.prefix))
    }

    pub(crate) fn qualify(&self, name: &str) -> String {
        match &self.schema {
            Some(schema) => format!("{schema}.{name}"),
            None => name.to_owned(),
        }
    }

    /// The statements that create whatever is missing.
    pub(crate) fn definition<DB: Dialect>(&self) -> String {
        let [_, watches, cursors, pruning] = Self::TABLES.map(|table| self.name(table));
        format!(
            "{}
CREATE TABLE IF NOT EXISTS {watches} (
    name         TEXT NOT NULL PRIMARY KEY,
    namespace    TEXT NOT NULL,
    table_schema TEXT NOT NULL,
    table_name   TEXT NOT NULL,
    columns      TEXT NOT NULL
);
CREATE TABLE IF NOT EXISTS {cursors} (
    group_name  TEXT   NOT NULL,
    namespace   TEXT   NOT NULL,
    era         TEXT   NOT NULL DEFAULT '',
    fingerprint TEXT   NOT NULL DEFAULT '',
    snapshot    TEXT   NOT NULL DEFAULT '',
    saved_at    BIGINT NOT NULL DEFAULT 0,
    leader      BIGINT NOT NULL DEFAULT 0,
    led_until   BIGINT NOT NULL DEFAULT 0,
    PRIMARY KEY (group_name, namespace)
);
CREATE TABLE IF NOT EXISTS {pruning} (
    id        BIGINT NOT NULL PRIMARY KEY,
    horizon   BIGINT NOT NULL,
    mark      BIGINT NOT NULL,
    marked_at BIGINT NOT NULL
);
",
            DB::define_log(self)
        )
    }
}

/// What a row of the log names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Key,
    Tag,
    Clear,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Key => "key",
            Self::Tag => "tag",
            Self::Clear => "clear",
        }
    }
}

/// The columns after `txid` and `id`. A name that is too long for any cache stays in the database.
#[cfg_attr(not(any(feature = "postgres", feature = "sqlite")), allow(dead_code))]
pub(crate) fn columns(length_of_name: &str) -> String {
    format!("namespace, kind, CASE WHEN {length_of_name} <= {MAX_KEY_LEN} THEN name END")
}

/// The condition for the rows of these namespaces.
pub(crate) fn of_namespaces<'a, DB: Dialect>(names: impl Iterator<Item = &'a str>) -> String {
    let names: Vec<_> = names.map(DB::text).collect();
    if names.is_empty() {
        "1 = 0".to_owned()
    } else {
        format!("namespace IN ({})", names.join(", "))
    }
}

/// Some rows of the log.
#[derive(Default)]
pub(super) struct Page {
    /// For each namespace, its changes and the number of rows that named them.
    pub(super) namespaces: BTreeMap<String, (Changes, u64)>,
    /// The `txid` and `id` of the last row.
    pub(super) last: Option<(u64, u64)>,
    pub(super) is_full: bool,
}

impl Page {
    pub(super) fn new(rows: Vec<Texts>) -> Result<Self, Error> {
        let mut page = Self { is_full: rows.len() >= PAGE_ROWS, ..Self::default() };
        for row in rows {
            let [txid, id, namespace, kind, name] = fields(row)?;
            page.last = Some((number(txid)?, number(id)?));
            let (changes, rows) = page.namespaces.entry(namespace.unwrap_or_default()).or_default();
            *rows += 1;
            match (kind.as_deref(), name) {
                (Some("key"), Some(key)) => changes.add_key(key),
                (Some("tag"), Some(tag)) => changes.add_tag(tag),
                // That includes any kind that a later release may add.
                _ => *changes = Changes::everything(),
            }
        }
        Ok(page)
    }

    pub(super) fn changes(&self, namespace: &str) -> Option<&Changes> {
        self.namespaces.get(namespace).map(|(changes, _)| changes)
    }
}

pub(crate) fn fields<const N: usize>(row: Texts) -> Result<[Option<String>; N], Error> {
    row.try_into().map_err(|_| malformed())
}

/// The columns of the first row.
pub(crate) fn first_row<const N: usize>(rows: Vec<Texts>) -> Result<[Option<String>; N], Error> {
    fields(rows.into_iter().next().unwrap_or_default())
}

pub(crate) fn number(text: Option<String>) -> Result<u64, Error> {
    text.and_then(|text| text.parse().ok()).ok_or_else(malformed)
}

pub(crate) fn is_true(text: &Option<String>) -> bool {
    matches!(text.as_deref(), Some("1" | "t"))
}

pub(super) fn malformed() -> Error {
    let message = "the change log's tables hold something that cascache did not write: \
                   pick another table_prefix if their names are taken";
    Error::new(ErrorKind::Store, message)
}
