//! The rows that `OR REPLACE` would remove, which fire no trigger of their own.

use cascache_core::Error;
use sqlx::{Sqlite, SqliteConnection};

use super::fetch;
use crate::{
    driver::{Driver, fields, first_row, is_true, render},
    watch::{Rule, Updates, identifier},
};

/// What a trigger calls such a row.
pub(super) const CLASHING: &str = "clashing";

pub(super) struct Clashes {
    table: String,
    /// The condition for a row that is not the one being updated.
    is_another: String,
    /// For each way to clash, the condition for a row that `NEW` would replace.
    conditions: Vec<String>,
    /// A statement that makes SQLite compute the generated columns of `NEW` before an update.
    pub(super) mentions: String,
}

impl Clashes {
    /// A row that clashes in every column of the key has the key of the row that replaces it. So
    /// such an index is left out, and its other columns stay free to be dropped. That does not hold
    /// if the update itself may not count.
    pub(super) async fn find(
        connection: &mut SqliteConnection,
        table: &str,
        rule: &Rule,
    ) -> Result<Self, Error> {
        let keeps_key = |columns: &[&str]| {
            rule.updates == Updates::All && rule.key_columns().iter().all(|it| columns.contains(it))
        };
        let name = Sqlite::text(table);
        let mut conditions = Vec::new();
        for index in unique_indexes(connection, &name).await?.chunk_by(|a, b| a[0] == b[0]) {
            let exact = index.iter().filter(|part| part[2].as_deref() == Some("BINARY"));
            if !keeps_key(&exact.filter_map(|part| part[1].as_deref()).collect::<Vec<_>>()) {
                conditions.extend(condition(connection, table, index).await);
            }
        }
        let mut mentions = String::new();
        if !conditions.is_empty() {
            mentions = inputs_of_generated(connection, &name).await?;
        }
        // A primary key that has no index is another name for the row id.
        let query = format!(
            "SELECT NOT wr, (SELECT name FROM pragma_table_info({name}) WHERE pk AND NOT EXISTS (\
             SELECT 1 FROM pragma_index_list({name}) WHERE origin = 'pk')) \
             FROM pragma_table_list WHERE schema = 'main' AND name = {name}"
        );
        let [has_rowid, alias] = first_row(fetch(connection, query).await?)?;
        let mut identity = vec!["_rowid_".to_owned()];
        if !is_true(&has_rowid) {
            let query = format!("SELECT name FROM pragma_table_info({name}) WHERE pk");
            let columns = fetch(connection, query).await?.into_iter().flatten().flatten();
            identity = columns.map(|column| identifier(&column)).collect();
        } else if !keeps_key(alias.as_deref().as_slice()) {
            conditions.push(format!("{CLASHING}._rowid_ = NEW._rowid_"));
        }
        let differs =
            identity.iter().map(|it| format!("{CLASHING}.{it} <> OLD.{it} COLLATE BINARY"));
        let is_another = format!("({})", differs.collect::<Vec<_>>().join(" OR "));
        Ok(Self { table: identifier(table), is_another, conditions, mentions })
    }

    /// The end of a query for the rows that an insert clashes with, if there can be any.
    pub(super) fn of_insert(&self) -> Option<String> {
        let (table, conditions) = (&self.table, self.conditions.join(" OR "));
        (!conditions.is_empty())
            .then(|| format!(" FROM {table} AS {CLASHING} WHERE ({conditions})"))
    }

    /// The same for an update, which does not clash with its own row.
    pub(super) fn of_update(&self) -> Option<String> {
        Some(format!("{} AND {}", self.of_insert()?, self.is_another))
    }
}

/// Each column of each unique index: the index, the column, its collation, and the definition of
/// an index that is partial.
async fn unique_indexes(
    connection: &mut SqliteConnection,
    table: &str,
) -> Result<Vec<[Option<String>; 4]>, Error> {
    let query = format!(
        "SELECT list.name, part.name, part.coll, \
         (SELECT sql FROM sqlite_master WHERE name = list.name AND list.partial) \
         FROM pragma_index_list({table}) AS list, pragma_index_xinfo(list.name) AS part \
         WHERE list.\"unique\" AND part.key ORDER BY list.name, part.seqno"
    );
    fetch(connection, query).await?.into_iter().map(fields).collect()
}

/// The catalog does not give an index's expressions, so one that has any has no condition. The
/// survey looks for this very text.
async fn condition(
    connection: &mut SqliteConnection,
    table: &str,
    index: &[[Option<String>; 4]],
) -> Option<String> {
    let same = |[_, column, collation, _]: &[Option<String>; 4]| {
        let (column, collation) = (identifier(column.as_ref()?), identifier(collation.as_ref()?));
        Some(format!("{CLASHING}.{column} = NEW.{column} COLLATE {collation}"))
    };
    let mut terms = index.iter().map(same).collect::<Option<Vec<_>>>()?;
    // A partial index is used only if its predicate is repeated. Without it the answer is still
    // right, but each write scans the table.
    if let Some(predicate) = index[0][3].as_deref().and_then(predicate) {
        let trial = format!("SELECT {predicate} FROM {} AS {CLASHING} LIMIT 0", identifier(table));
        if fetch(connection, trial).await.is_ok() {
            terms.push(predicate);
        }
    }
    Some(format!("({})", terms.join(" AND ")))
}

/// What follows the `WHERE` of an index's definition, in brackets.
fn predicate(definition: &str) -> Option<String> {
    definition.match_indices(')').find_map(|(at, _)| {
        let (word, rest) = definition[at + 1..].trim_start().split_at_checked("WHERE".len())?;
        word.eq_ignore_ascii_case("WHERE").then(|| format!("({})", rest.trim()))
    })
}

/// Before an update, SQLite computes a generated column of `NEW` from only those columns that the
/// statement sets or a trigger mentions. So if one is unique, this mentions what it may read.
///
/// The catalog does not say what it reads, but the table's definition must name that twice.
async fn inputs_of_generated(
    connection: &mut SqliteConnection,
    table: &str,
) -> Result<String, Error> {
    let is_break = |it: char| it.is_ascii() && !it.is_ascii_alphanumeric() && it != '_';
    let mut inputs = Vec::new();
    for row in fetch(connection, render(include_str!("generated.sql"), &[("table", table)])).await?
    {
        let [name, definition] = fields(row)?.map(Option::unwrap_or_default);
        let mut mentions = definition.split(is_break).filter(|it| it.eq_ignore_ascii_case(&name));
        if name.contains(is_break) || mentions.nth(1).is_some() {
            inputs.push(format!("NEW.{}", identifier(&name)));
        }
    }
    Ok(if inputs.is_empty() {
        String::new()
    } else {
        format!("    SELECT {};\n", inputs.join(", "))
    })
}
