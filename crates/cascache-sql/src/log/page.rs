//! Rows of the log, a page at a time.

use std::collections::{BTreeMap, BTreeSet};

use cascache_core::{Error, source::Changes};

use super::{LogDialect, names::Log, position::Span};
use crate::driver::{Driver, Texts, fields, number, render};

/// The most rows that one statement returns.
pub(crate) const PAGE_ROWS: usize = 1000;

/// The most rows that one statement looks at, whichever namespaces they belong to.
const SCAN_ROWS: usize = 10_000;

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

/// The condition for the rows of these namespaces.
pub(crate) fn of_namespaces<'a, DB: Driver>(names: impl Iterator<Item = &'a str>) -> String {
    let names: Vec<_> = names.map(DB::text).collect();
    if names.is_empty() {
        "1 = 0".to_owned()
    } else {
        format!("namespace IN ({})", names.join(", "))
    }
}

/// Some rows of one namespace.
#[derive(Clone, Debug, Default)]
pub(crate) struct Rows {
    pub(crate) changes: Changes,
    pub(crate) count: usize,
    /// The transactions that wrote them.
    pub(crate) txids: BTreeSet<u64>,
}

impl Rows {
    pub(crate) fn add(&mut self, other: &Self) {
        if other.changes.is_everything() {
            self.changes = Changes::everything();
        }
        other.changes.keys().for_each(|key| self.changes.add_key(key.to_owned()));
        other.changes.tags().for_each(|tag| self.changes.add_tag(tag.to_owned()));
        self.count += other.count;
        self.txids.extend(&other.txids);
    }
}

/// The rows that one statement has returned.
#[derive(Default)]
pub(crate) struct Page {
    pub(crate) namespaces: BTreeMap<String, Rows>,
    /// The `txid` and `id` of the last row.
    pub(crate) last: Option<(u64, u64)>,
    /// Whether more rows may follow that one.
    pub(crate) is_full: bool,
    /// How many rows the statement has looked at to get there.
    pub(crate) scanned: usize,
}

impl Page {
    /// A query for the first rows of `spans` that match `filter`. See [`Self::of_scan`].
    pub(crate) fn scan<DB: LogDialect>(
        log: &Log,
        spans: &[Span],
        filter: &str,
        ascii_only: bool,
    ) -> String {
        let query = render(
            include_str!("scan.sql"),
            &[
                ("filter", filter),
                ("name", &DB::name(ascii_only)),
                ("rows", &DB::read_spans(log, spans, SCAN_ROWS)),
                ("scan_rows", &SCAN_ROWS.to_string()),
                ("page_rows", &PAGE_ROWS.to_string()),
            ],
        );
        format!("{}{}", DB::BY_INDEX, query.trim_end())
    }

    /// The result of a [`scan`](Self::scan), whose rows end with their place among those looked at.
    pub(crate) fn of_scan(mut rows: Vec<Texts>) -> Result<Self, Error> {
        let last_place = rows.iter_mut().fold(None, |_, row| row.pop());
        let scanned = last_place.map_or(Ok(0), number)? as usize;
        let page = Self::new(rows)?;
        Ok(Self { is_full: page.is_full || scanned >= SCAN_ROWS, scanned, ..page })
    }

    /// The same as [`new`](Self::new), where each field came as a row of its own.
    pub(crate) fn of_fields(fields: Vec<Texts>) -> Result<Self, Error> {
        let mut fields = fields.into_iter().flatten();
        let row = || Some(Vec::from_iter(fields.by_ref().take(5))).filter(|row| !row.is_empty());
        Self::new(std::iter::from_fn(row).collect())
    }

    /// Each row has `txid`, `id`, `namespace`, `kind` and `name`, in the order of the first two.
    pub(crate) fn new(rows: Vec<Texts>) -> Result<Self, Error> {
        let (is_full, scanned) = (rows.len() >= PAGE_ROWS, rows.len());
        let mut page = Self { is_full, scanned, ..Self::default() };
        for row in rows {
            let [txid, id, namespace, kind, name] = fields(row)?;
            let txid = number(txid)?;
            page.last = Some((txid, number(id)?));
            let Some(namespace) = namespace else { continue };
            let rows = page.namespaces.entry(namespace).or_default();
            rows.count += 1;
            rows.txids.insert(txid);
            match (kind.as_deref(), name) {
                (Some("key"), Some(key)) => rows.changes.add_key(key),
                (Some("tag"), Some(tag)) => rows.changes.add_tag(tag),
                // That includes any kind that a later release may add.
                _ => rows.changes = Changes::everything(),
            }
        }
        Ok(page)
    }

    /// A last page that clears these namespaces.
    pub(crate) fn clearing(namespaces: impl Iterator<Item = String>) -> Self {
        let everything = || Rows { changes: Changes::everything(), ..Rows::default() };
        Self { namespaces: namespaces.map(|it| (it, everything())).collect(), ..Self::default() }
    }

    pub(crate) fn changes(&self, namespace: &str) -> Option<&Changes> {
        self.namespaces.get(namespace).map(|rows| &rows.changes)
    }
}
