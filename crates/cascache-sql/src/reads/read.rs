//! One line of a declaration: its watch, and the tags that the watch's triggers name.

use std::{collections::BTreeSet, sync::Arc};

use crate::watch::{Watch, identifier};

/// Some rows of one table.
pub(super) struct Read<V> {
    pub(super) schema: Option<String>,
    pub(super) table: String,
    pub(super) columns: Vec<String>,
    pub(super) by: Match<V>,
    pub(super) only_columns: Option<BTreeSet<String>>,
}

/// What the columns are compared with.
pub(super) enum Match<V> {
    Key,
    KeyPrefix,
    Rows(Arc<ShowKeys<V>>),
    AnyRow,
}

/// Shows the text of each key that a value names.
type ShowKeys<V> = dyn Fn(&V, &mut dyn FnMut(&str)) + Send + Sync;

impl<V> Read<V> {
    pub(super) fn watch(&self, namespace: &str) -> Watch {
        let columns: Vec<_> = self.columns.iter().map(|name| format!("{{{name}}}")).collect();
        let key = columns.join(":");
        let watch = Watch::table(&self.table).exact();
        let watch = match self.by {
            Match::Key => watch.key(namespace, key),
            _ => {
                watch.tag(namespace, self.tag_start().replace('{', "{{").replace('}', "}}") + &key)
            }
        };
        let watch = self.schema.iter().fold(watch, Watch::schema);
        match &self.only_columns {
            Some(names) => watch.only_columns(names),
            None => watch.skip_unchanged(),
        }
    }

    /// What comes before the columns' text in a tag, such as `users(id)=`. This is stored data.
    ///
    /// Two lines that share it only invalidate each other's values as well.
    pub(super) fn tag_start(&self) -> String {
        let schema = self.schema.as_ref().map(|schema| format!("{schema}.")).unwrap_or_default();
        match self.by {
            Match::AnyRow => format!("{schema}{}(*)", self.table),
            _ => format!("{schema}{}({})=", self.table, self.columns.join(",")),
        }
    }

    /// All of it but its closure. The digest is made from this.
    pub(super) fn describe(&self) -> String {
        let list = |names: &mut dyn Iterator<Item = &String>| {
            names.map(|name| identifier(name)).collect::<Vec<_>>().join(", ")
        };
        let table = list(&mut self.schema.iter().chain([&self.table]));
        let line = format!("{}({table}; {})", self.method(), list(&mut self.columns.iter()));
        match &self.only_columns {
            Some(names) => format!("{line} only({})", list(&mut names.iter())),
            None => line,
        }
    }

    pub(super) fn fault(&self) -> Option<String> {
        let (method, table) = (self.method(), &self.table);
        if self.columns.is_empty() && !matches!(self.by, Match::AnyRow) {
            return Some(format!(
                "{method} names no column of {table:?}: name one, or call any_row"
            ));
        }
        let name = self.columns.iter().find(|name| name.is_empty() || name.contains(['{', '}']))?;
        Some(format!(
            "{method} cannot match the column {name:?} of {table:?}, whose name is empty or has a \
             brace: match another, such as a generated copy"
        ))
    }

    fn method(&self) -> &'static str {
        match self.by {
            Match::Key => "key",
            Match::KeyPrefix => "key_prefix",
            Match::Rows(_) => "rows",
            Match::AnyRow => "any_row",
        }
    }
}

impl<V> Clone for Read<V> {
    fn clone(&self) -> Self {
        let by = match &self.by {
            Match::Key => Match::Key,
            Match::KeyPrefix => Match::KeyPrefix,
            Match::Rows(keys) => Match::Rows(Arc::clone(keys)),
            Match::AnyRow => Match::AnyRow,
        };
        let (schema, table) = (self.schema.clone(), self.table.clone());
        let (columns, only_columns) = (self.columns.clone(), self.only_columns.clone());
        Self { schema, table, columns, by, only_columns }
    }
}
